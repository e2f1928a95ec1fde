//! Parses and range-checks ids. An error completes the sentence "row N ...".

use crate::error::{Result, quoted};
use crate::vectors::MAX_ID;

/// Accepts a value from 0 to [`MAX_ID`].
pub(crate) fn checked_id(value: i128) -> Result<u64, String> {
    u64::try_from(value).ok().filter(|&id| id <= MAX_ID).ok_or_else(|| not_an_id(&value.to_string()))
}

fn not_an_id(text: &str) -> String {
    format!("has the id {}, which is not a whole number from 0 to {MAX_ID}", quoted(text))
}

/// Parses a decimal id. Float notation such as `7.0` or `1.20e+01` is accepted if it is exact.
pub(crate) fn parse_id(text: &str) -> Result<u64, String> {
    if let Ok(value) = text.parse() {
        return checked_id(value);
    }
    // pandas and numpy.savetxt write integers as floats. Such an id is exact if the mantissa spells out every digit and
    // the value is below 2^53.
    let (mantissa, exponent) = text.split_once(['e', 'E']).unwrap_or((text, "0"));
    let (whole, fraction) = mantissa.split_once('.').unwrap_or((mantissa, ""));
    let exact = || {
        let (kept, rest) = fraction.split_at_checked(exponent.parse().ok()?)?;
        let id: u64 = format!("{whole}{kept}").parse().ok()?;
        (rest.bytes().all(|digit| digit == b'0') && id < 1 << f64::MANTISSA_DIGITS).then_some(id)
    };
    exact().ok_or_else(|| match text.parse::<f64>() {
        Ok(value) if value > 0.0 && value.fract() == 0.0 => {
            format!("has the id {}, a float that may have lost digits; write ids in full", quoted(text))
        }
        _ => not_an_id(text),
    })
}
