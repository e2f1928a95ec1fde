//! The `insitu` command.

fn main() -> std::process::ExitCode {
    insitu::cli::main(std::env::args_os()).into()
}
