//! Prepares the GPU kernels, so that a faulty one fails the build and not a user's run.

#[cfg(feature = "cuda")]
#[path = "build/ptx.rs"]
mod ptx;
#[cfg(feature = "wgpu")]
#[path = "build/wgsl.rs"]
mod wgsl;

fn main() {
    // With no such line at all, Cargo would run this again after any change.
    println!("cargo::rerun-if-changed=build.rs");
    if let Err(error) = prepare() {
        eprintln!("{error}");
        std::process::exit(1);
    }
}

fn prepare() -> Result<(), Box<dyn std::error::Error>> {
    #[cfg(feature = "wgpu")]
    wgsl::build()?;
    #[cfg(feature = "cuda")]
    ptx::build()?;
    Ok(())
}
