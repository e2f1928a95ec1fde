//! `insitu doctor`.

use clap::Args;

use super::terminal::say;
use crate::error::{Error, Result};
use crate::simd;

/// Show the CPU tier and GPU, and check the kernels against a reference
#[derive(Args)]
#[command(after_help = "Example:
  INSITU_SIMD=avx2 insitu doctor")]
pub(super) struct Doctor {}

impl Doctor {
    pub(super) fn run(self) -> Result<()> {
        say!("insitu {} on {} {}", env!("CARGO_PKG_VERSION"), std::env::consts::ARCH, std::env::consts::OS)?;
        say!("threads   {}", crate::actors::Workers::new(None)?.threads())?;
        say!("CPU tier  {}", simd::kernels().name)?;
        let mut failed = false;
        for kernels in simd::available() {
            match [5, 100, 128, 1009].into_iter().try_for_each(|dim| simd::check(kernels, dim)) {
                Ok(()) => say!("  {:18}ok, agrees with f64", kernels.name)?,
                Err(fault) => {
                    failed = true;
                    say!("  {:18}FAILED: {fault}", kernels.name)?;
                }
            }
        }
        say!("GPU       not used: this release runs on the CPU only")?;
        if failed {
            Err(Error::Internal("a tier gave wrong results; set INSITU_SIMD to one that passed".into()))
        } else {
            Ok(())
        }
    }
}
