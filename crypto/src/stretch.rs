//! Turning a secret into a key with Argon2id, slowly enough that guessing it costs.

use argon2::{Algorithm, Argon2, Block, Params, Version};
use borsh::{BorshDeserialize, BorshSerialize};
use zeroize::Zeroizing;

use crate::SecretKind;
use crate::error::{Result, system};

/// Argon2id's parameters.
#[derive(Clone, Copy, Debug, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
pub(crate) struct Cost {
    pub memory_kib: u32,
    pub passes: u32,
    pub lanes: u32,
}

impl Cost {
    pub const LEAST: Cost = Cost {
        memory_kib: 8,
        passes: 1,
        lanes: 1,
    };
    /// A slot that asks for more is refused, since it may come from a host that is not to be trusted.
    const MOST: Cost = Cost {
        memory_kib: 1 << 20,
        passes: 16,
        lanes: 16,
    };

    /// A key file should be random, and is stretched only a little in case it is not.
    pub fn usual(kind: SecretKind) -> Cost {
        let (memory_kib, passes, lanes) = match kind {
            SecretKind::KeyFile => (8 << 10, 1, 1),
            SecretKind::Passphrase => (256 << 10, 3, 4),
        };
        Cost {
            memory_kib,
            passes,
            lanes,
        }
    }

    pub fn is_allowed(self) -> bool {
        (1..=Cost::MOST.lanes).contains(&self.lanes)
            && (1..=Cost::MOST.passes).contains(&self.passes)
            && (Cost::LEAST.memory_kib * self.lanes..=Cost::MOST.memory_kib)
                .contains(&self.memory_kib)
    }
}

pub(crate) fn stretch(
    secret: &[u8],
    salt: &[u8],
    cost: Cost,
    length: usize,
) -> Result<Zeroizing<Vec<u8>>> {
    const ACTION: &str = "derive a key with Argon2id";
    let parameters = Params::new(cost.memory_kib, cost.passes, cost.lanes, Some(length));
    let parameters = parameters.map_err(system(ACTION))?;
    let (mut memory, mut key) = (Zeroizing::new(Vec::new()), Zeroizing::new(vec![0; length]));
    (memory.try_reserve_exact(parameters.block_count())).map_err(system(ACTION))?;
    memory.resize(parameters.block_count(), Block::new());
    let argon2 = Argon2::new(Algorithm::Argon2id, Version::V0x13, parameters);
    crate::wiping_stack(|| {
        argon2.hash_password_into_with_memory(secret, salt, &mut key, &mut memory[..])
    })
    .map_err(system(ACTION))?;
    Ok(key)
}
