//! Each construction, as this crate uses it, against a vector that was published with it.

use aes_siv::KeyInit;
use aes_siv::siv::Aes128Siv;

use crate::master::derive_key;
use crate::stretch::{Cost, stretch};
use crate::{PageCipher, PagePlace};

fn hex(text: &str) -> Vec<u8> {
    let byte = |place| u8::from_str_radix(&text[place..place + 2], 16).unwrap();
    (0..text.len()).step_by(2).map(byte).collect()
}

/// IEEE 1619-2007, vector 10. It has 512 bytes, and XTS treats the first 512 of a page alike.
#[test]
fn xts() {
    let key = hex(
        "2718281828459045235360287471352662497757247093699959574966967627\
                   3141592653589793238462643383279502884197169399375105820974944592",
    );
    let cipher = PageCipher::with_key(key.into()).unwrap();
    let place = PagePlace {
        address: 0xff,
        allocation: 0,
    };
    let plain = Vec::from_iter((0..=255).cycle().take(4096));
    // The second round takes a context that has been used.
    for _ in 0..2 {
        let mut page = plain.clone();
        cipher.encrypt(place, &mut page);
        assert_eq!(
            page[..32],
            hex("1c3b3a102f770386e4836c99e370cf9bea00803f5e482357a4ae12d414a3e63b")
        );
        assert_eq!(page[496..512], hex("c4f36ffda9fcea70b9c6e693e148c151"));
        cipher.decrypt(place, &mut page);
        assert_eq!(page, plain);
    }
}

/// RFC 5297, appendix A.1. The RFC has no vector for AES-256, so `tests/encryption/decrypt.py` checks that
/// size against another library.
#[test]
fn siv() {
    let key = hex("fffefdfcfbfaf9f8f7f6f5f4f3f2f1f0f0f1f2f3f4f5f6f7f8f9fafbfcfdfeff");
    let header = hex("101112131415161718191a1b1c1d1e1f2021222324252627");
    let mut cipher = Aes128Siv::new_from_slice(&key).unwrap();
    assert_eq!(
        cipher
            .encrypt([header], &hex("112233445566778899aabbccddee"))
            .unwrap(),
        hex("85632d07c6e8f37f950acd320a2ecc9340c02b9690c4dc04daef7f6afe5c")
    );
}

/// From the tests of Argon2's reference implementation.
#[test]
fn argon2id() {
    let cost = Cost {
        memory_kib: 256,
        passes: 2,
        lanes: 2,
    };
    assert_eq!(
        *stretch(b"password", b"somesalt", cost, 32).unwrap(),
        hex("6d093c501fd5999645e0ea3bf620d7b8be7fd2db59c20d9fff9539da2bf57037")
    );
}

/// From BLAKE3's test vectors, for the empty input.
#[test]
fn key_derivation() {
    assert_eq!(
        *derive_key("BLAKE3 2019-12-27 16:29:52 test vectors context", b"", 32),
        hex("2cc39783c223154fea8dfb7c1b1660f2ac2dcbd1c1de8277b0b0dd39b7e50d7d")
    );
}
