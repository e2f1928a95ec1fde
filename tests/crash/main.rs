//! Fault-injection tests. No acknowledged write may be lost to a killed process, a power cut or a full disk.
#![cfg(target_os = "linux")]

mod full_disk;
mod kill;
mod overlay;
mod power;
mod replaced;
mod script;
mod syscalls;
