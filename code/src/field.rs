//! Single elements of GF(2^8). Addition is XOR.

/// x^8 + x^4 + x^3 + x^2 + 1, for which 2 generates every non-zero element.
pub(crate) const POLYNOMIAL: u16 = 0x11d;

/// Powers of 2, twice over so that a sum of two logarithms needs no reduction.
static POWERS: [u8; 512] = {
    let mut powers = [0; 512];
    let mut power = 1u16;
    let mut exponent = 0;
    while exponent < powers.len() {
        powers[exponent] = power as u8;
        power <<= 1;
        if power > 0xff {
            power ^= POLYNOMIAL;
        }
        exponent += 1;
    }
    powers
};

static LOGARITHMS: [u8; 256] = {
    let mut logarithms = [0; 256];
    let mut exponent = 0;
    while exponent < 255 {
        logarithms[POWERS[exponent] as usize] = exponent as u8;
        exponent += 1;
    }
    logarithms
};

const fn logarithm(element: u8) -> usize {
    LOGARITHMS[element as usize] as usize
}

pub(crate) const fn multiply(left: u8, right: u8) -> u8 {
    if left == 0 || right == 0 {
        return 0;
    }
    POWERS[logarithm(left) + logarithm(right)]
}

pub(crate) const fn divide(dividend: u8, divisor: u8) -> u8 {
    assert!(divisor != 0, "division by zero");
    if dividend == 0 {
        return 0;
    }
    POWERS[logarithm(dividend) + 255 - logarithm(divisor)]
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn tables_agree_with_long_multiplication() {
        for left in 0..=255u8 {
            for right in 0..=255u8 {
                let long = (0..8).rev().fold(0u16, |sum, bit| {
                    let doubled = (sum << 1) ^ ((sum >> 7) * POLYNOMIAL);
                    doubled ^ (u16::from(left) * u16::from(right >> bit & 1))
                });
                assert_eq!(u16::from(multiply(left, right)), long);
                if right != 0 {
                    assert_eq!(divide(long as u8, right), left);
                }
            }
        }
    }
}
