//! The user's choice between the CPU and a GPU.

use std::fmt;
use std::str::FromStr;

use crate::error::{Error, Result, refuse};

/// Where to find the nearest IVF lists of queries and vectors, and to scan PQ codes. Exact distances use only the CPU.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum Device {
    /// The first CUDA device for builds and large batches, if there is one and it agrees with the CPU.
    #[default]
    Auto,
    /// Never a GPU.
    Cpu,
    /// The CUDA device of this number, for every batch that its kernels can take. Its failure is an error.
    Cuda(u16),
}

impl FromStr for Device {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self> {
        match (text, text.strip_prefix("cuda:").and_then(|number| number.parse().ok())) {
            ("auto", _) => Ok(Self::Auto),
            ("cpu", _) => Ok(Self::Cpu),
            ("cuda", _) => Ok(Self::Cuda(0)),
            (_, Some(number)) => Ok(Self::Cuda(number)),
            _ => refuse!("unknown device {text:?}; use auto, cpu, cuda or cuda:N"),
        }
    }
}

impl fmt::Display for Device {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Auto => f.write_str("auto"),
            Self::Cpu => f.write_str("cpu"),
            Self::Cuda(number) => write!(f, "cuda:{number}"),
        }
    }
}
