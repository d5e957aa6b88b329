//! Sizes as people type them. `8T` and `8TiB` are binary, as in coreutils and ZFS; `8TB` is decimal.

const PREFIXES: &str = "kmgtpe";
/// With more, a size would be finer than a byte in any unit.
const MAX_FRACTION_DIGITS: usize = 18;

/// A number of bytes from 1 to `u64::MAX`. A fraction of a larger unit is rounded down to a byte.
pub fn parse_bytes(text: &str) -> Result<u64, &'static str> {
    const NONSENSE: &str = "expected a size such as 4K, 500g, 7.3TiB or 8TB";
    const TOO_LARGE: &str = "a size must be less than 16 EiB";
    let unit_start = text.find(|character: char| !character.is_ascii_digit() && character != '.');
    let (number, unit) = text.split_at(unit_start.unwrap_or(text.len()));
    let unit_bytes = unit_bytes(&unit.trim_start().to_ascii_lowercase()).ok_or(NONSENSE)?;
    let (whole, fraction) = number.split_once('.').unwrap_or((number, ""));
    let digits = format!("{whole}{fraction}");
    let splits_a_byte = unit_bytes == 1 && !fraction.is_empty();
    if digits.is_empty()
        || digits.contains('.')
        || fraction.len() > MAX_FRACTION_DIGITS
        || splits_a_byte
    {
        return Err(NONSENSE);
    }
    let scaled = digits
        .parse::<u128>()
        .ok()
        .and_then(|count| count.checked_mul(unit_bytes));
    match u64::try_from(scaled.ok_or(TOO_LARGE)? / 10u128.pow(fraction.len() as u32)) {
        Ok(0) => Err("a size must be at least one byte"),
        bytes => bytes.or(Err(TOO_LARGE)),
    }
}

fn unit_bytes(unit: &str) -> Option<u128> {
    if matches!(unit, "" | "b") {
        return Some(1);
    }
    let (prefix, suffix) = unit.split_at_checked(1)?;
    let base: u128 = match suffix {
        "" | "i" | "ib" => 1024,
        "b" => 1000,
        _ => return None,
    };
    Some(base.pow(PREFIXES.find(prefix)? as u32 + 1))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn decimal_and_binary_units_are_told_apart() {
        for (text, bytes) in [
            ("4096", 4096),
            ("512B", 512),
            ("4K", 4096),
            ("4kB", 4000),
            ("500g", 500 << 30),
            ("8T", 8 << 40),
            ("8Ti", 8 << 40),
            ("8 TB", 8_000_000_000_000),
            ("7.3TiB", 8_026_434_882_764),
            ("1.92tb", 1_920_000_000_000),
            (".5M", 512 << 10),
            ("18446744073709551615", u64::MAX),
        ] {
            assert_eq!(parse_bytes(text), Ok(bytes), "{text}");
        }
    }

    #[test]
    fn overflow_and_nonsense_are_refused() {
        let long = "9".repeat(60);
        let wrong = [
            "", "T", ".", "0", "0.0G", "-1T", "1.2.3G", "1,5T", "8TT", "8X", "1e3", "1.5",
        ];
        let more = ["NaN", "8é", "16E", "18446744073709551616", "0.0001K", &long];
        for text in wrong.into_iter().chain(more) {
            assert!(parse_bytes(text).is_err(), "{text}");
        }
    }
}
