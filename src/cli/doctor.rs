//! `insitu doctor`: a self-test of the GPU and of each CPU tier, which is the set of kernels for one SIMD instruction
//! set.

use clap::Args;

use super::common::GlobalArgs;
use super::demo::{DIM, clustered};
use super::terminal::say;
use crate::actors::Workers;
use crate::error::{At, Error, Result};
use crate::{BuildOptions, Device, Index, Mode, SearchOptions, Vectors, simd};

/// Show the CPU tier and GPU, and check the kernels against a reference
#[derive(Args)]
#[command(after_help = "Example:
  INSITU_SIMD=avx2 insitu doctor")]
pub(super) struct Doctor {}

impl Doctor {
    pub(super) fn run(self, global: &GlobalArgs) -> Result<()> {
        say!("insitu {} on {} {}", env!("CARGO_PKG_VERSION"), std::env::consts::ARCH, std::env::consts::OS)?;
        say!("threads   {}", Workers::new(global.threads, Device::Cpu)?.threads())?;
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
        let device = global.device.unwrap_or_default();
        let gpu = if device == Device::Auto { Device::Cuda(0) } else { device };
        match Workers::new(Some(1), gpu).map(|workers| workers.device()) {
            _ if device == Device::Cpu => say!("GPU       not looked for")?,
            Err(error) if device == Device::Auto => say!("GPU       none: {error}")?,
            found => {
                say!("GPU       {}", found?)?;
                check_gpu(gpu)?;
                say!("  {:18}ok, agrees with the CPU", "build and search")?;
            }
        }
        if failed {
            Err(Error::Internal("a tier gave wrong results; set INSITU_SIMD to one that passed".into()))
        } else {
            Ok(())
        }
    }
}

/// Builds and searches a small index on `device`. Each GPU stage compares its results with the CPU's when it is first
/// used, so running every stage once checks them all.
fn check_gpu(device: Device) -> Result<()> {
    // The first 16 vectors serve as queries, and each must find itself.
    let (folder, values) = (tempfile::tempdir().at(&std::env::temp_dir())?, clustered(1200));
    let index =
        Index::build(folder.path(), Vectors::new(&values, DIM)?, &BuildOptions::default().lists(300).device(device))?;
    let found = index.search(
        &Vectors::new(&values[..16 * DIM], DIM)?,
        1,
        &SearchOptions::default().mode(Mode::Pq).probes(16).rerank(32),
    )?;
    if (0..16).any(|row| found.ids(row) != [row as u64]) {
        return Err(Error::Device(
            "an index that was built and searched on the GPU does not find its own vectors".into(),
        ));
    }
    Ok(())
}
