//! Prepares the GPU kernels, so that a faulty one fails the build and not a user's run.

#[path = "build/ptx.rs"]
mod ptx;
#[path = "build/wgsl.rs"]
mod wgsl;

fn main() {
    if let Err(error) = wgsl::build().and_then(|()| ptx::build()) {
        eprintln!("{error}");
        std::process::exit(1);
    }
}
