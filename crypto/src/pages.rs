//! Encrypting pages with AES-256-XTS, which keeps their length.

use openssl::cipher::Cipher;
use openssl::cipher_ctx::CipherCtx;
use openssl::error::ErrorStack;
use parking_lot::Mutex;
use zeroize::Zeroizing;

use crate::MasterKey;
use crate::error::{Result, system};

const KEY_BYTES: usize = 64;

/// Where a page is stored. Equal pages in different places are encrypted differently.
#[derive(Clone, Copy, Debug)]
pub struct PagePlace {
    /// Its address in the pool.
    pub address: u64,
    /// The random number that its stripe got when it was last written whole.
    pub allocation: u64,
}

#[derive(Clone, Copy)]
enum Direction {
    Encrypt,
    Decrypt,
}

/// The cipher of a pool's pages. Any number of threads may use it at once.
pub struct PageCipher {
    key: Zeroizing<Vec<u8>>,
    /// By direction, the contexts that no thread is using. Making one takes longer than a page does.
    idle: [Mutex<Vec<CipherCtx>>; 2],
}

impl PageCipher {
    /// Fails if the system's OpenSSL does not offer the cipher.
    pub fn new(master: &MasterKey) -> Result<PageCipher> {
        PageCipher::with_key(master.derive("mubfs 1 page key", KEY_BYTES))
    }

    pub(crate) fn with_key(key: Zeroizing<Vec<u8>>) -> Result<PageCipher> {
        let cipher = PageCipher {
            key,
            idle: Default::default(),
        };
        (cipher.new_context(Direction::Encrypt)).map_err(system("use OpenSSL's AES-256-XTS"))?;
        Ok(cipher)
    }

    /// Encrypts a page in place.
    pub fn encrypt(&self, place: PagePlace, page: &mut [u8]) {
        self.apply(Direction::Encrypt, place, page);
    }

    /// Decrypts a page in place.
    pub fn decrypt(&self, place: PagePlace, page: &mut [u8]) {
        self.apply(Direction::Decrypt, place, page);
    }

    fn new_context(&self, direction: Direction) -> std::result::Result<CipherCtx, ErrorStack> {
        let (mut context, cipher, key) = (
            CipherCtx::new()?,
            Some(Cipher::aes_256_xts()),
            Some(&self.key[..]),
        );
        match direction {
            Direction::Encrypt => context.encrypt_init(cipher, key, None),
            Direction::Decrypt => context.decrypt_init(cipher, key, None),
        }?;
        Ok(context)
    }

    fn apply(&self, direction: Direction, place: PagePlace, page: &mut [u8]) {
        let tweak = [place.address, place.allocation].map(u64::to_le_bytes);
        let (idle, tweak) = (&self.idle[direction as usize], Some(tweak.as_flattened()));
        let context = idle.lock().pop();
        let applied =
            (context.map_or_else(|| self.new_context(direction), Ok)).and_then(|mut context| {
                match direction {
                    Direction::Encrypt => context.encrypt_init(None, None, tweak),
                    Direction::Decrypt => context.decrypt_init(None, None, tweak),
                }?;
                context.cipher_update_inplace(page, page.len())?;
                Ok(context)
            });
        let context = applied.expect("a cipher that has worked fails only for lack of memory");
        idle.lock().push(context);
    }
}
