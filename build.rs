//! Generates the gRPC code from `proto/`, with no need for protoc.

#[cfg(not(feature = "client"))]
fn main() {}

#[cfg(feature = "client")]
fn main() -> Result<(), Box<dyn std::error::Error>> {
    use std::path::PathBuf;

    use protox::prost::Message;

    println!("cargo::rerun-if-changed=proto");
    let public = protox::compile(["insitu/v1/insitu.proto"], ["proto"])?;
    std::fs::write(PathBuf::from(std::env::var("OUT_DIR")?).join("public.pb"), public.encode_to_vec())?;
    // This file imports the public one, so both get their code.
    let all = protox::compile(["insitu/shard/v1/shard.proto"], ["proto"])?;
    tonic_prost_build::configure().build_transport(false).compile_fds(all)?;
    Ok(())
}
