use std::path::{Path, PathBuf};
use std::process::{Command, Output};
use std::time::Duration;

use serde_json::Value;

pub const ENGINE: &str = env!("CARGO_BIN_EXE_engine");
/// Settings for a network that trains in no time on any device.
pub const TINY: &str = "--size 8 --batch 4 --set model.nf=8 --set model.ch_mult=1,2 --set optim.warmup=2 --set training.snapshot_sampling=false";

/// An empty working folder. Commands are split at spaces.
pub struct Workplace(tempfile::TempDir);

impl Workplace {
    pub fn new() -> Self {
        Self(tempfile::tempdir().unwrap())
    }

    pub fn path(&self, name: &str) -> PathBuf {
        self.0.path().join(name)
    }

    pub fn read(&self, name: &str) -> Vec<u8> {
        std::fs::read(self.path(name)).unwrap()
    }

    pub fn write(&self, name: &str, bytes: impl AsRef<[u8]>) {
        std::fs::create_dir_all(self.path(name).parent().unwrap()).unwrap();
        std::fs::write(self.path(name), bytes).unwrap();
    }

    /// The engine behind `launcher`, if any. It runs on one thread of the CPU unless `line` names a device.
    pub fn command(&self, launcher: &[&str], line: &str) -> Command {
        let mut words = launcher.iter().copied().chain([ENGINE]).chain(line.split_whitespace());
        let mut command = Command::new(words.next().unwrap());
        command.args(words).current_dir(self.0.path()).env("XDG_CACHE_HOME", self.path("cache"));
        for (flag, value) in [("--device", "cpu"), ("--threads", "1")] {
            if !line.contains(flag) {
                command.args([flag, value]);
            }
        }
        command
    }

    pub fn output(&self, line: &str) -> Output {
        self.command(&[], line).output().unwrap()
    }

    /// The JSON of a command that succeeds.
    pub fn run(&self, line: &str) -> Value {
        json_of(self.command(&[], &format!("{line} --json")))
    }

    /// Checks that a command ends with `status` and says `cause`.
    pub fn fails(&self, line: &str, status: i32, cause: &str) {
        let output = self.output(line);
        let said = String::from_utf8_lossy(&output.stderr);
        assert!(
            output.status.code() == Some(status) && said.contains(cause),
            "{line}: {} {said}",
            output.status
        );
    }

    /// The values of a uint8 or float32 `.npy` file, and its header.
    pub fn array<T: bytemuck::Pod>(&self, name: &str) -> (Vec<T>, String) {
        let bytes = self.read(name);
        let (header, values) = bytes[10..].split_at(usize::from(u16::from_le_bytes([bytes[8], bytes[9]])));
        (bytemuck::pod_collect_to_vec(values), String::from_utf8_lossy(header).replace(' ', ""))
    }

    pub fn write_array<T: bytemuck::Pod>(&self, name: &str, dtype: &str, shape: &str, values: &[T]) {
        let header =
            format!("{:117}\n", format!("{{'descr': '{dtype}', 'fortran_order': False, 'shape': {shape}}}"));
        self.write(
            name,
            [b"\x93NUMPY\x01\0\x76\0", header.as_bytes(), bytemuck::cast_slice(values)].concat(),
        );
    }

    /// Every tensor of a checkpoint whose name starts with `prefix`, in the order of their names.
    pub fn tensors(&self, name: &str, prefix: &str) -> Vec<f32> {
        let bytes = self.read(name);
        let mut tensors = safetensors::SafeTensors::deserialize(&bytes).unwrap().tensors();
        tensors.sort_by(|a, b| a.0.cmp(&b.0));
        tensors
            .iter()
            .filter(|(name, _)| name.starts_with(prefix))
            .flat_map(|(_, view)| bytemuck::pod_collect_to_vec(view.data()))
            .collect()
    }

    pub fn wait_for(&self, name: &str) {
        for _ in 0..12_000 {
            if self.path(name).exists() {
                return;
            }
            std::thread::sleep(Duration::from_millis(5));
        }
        panic!("{name} never appeared");
    }
}

pub fn json_of(mut command: Command) -> Value {
    let output = command.output().unwrap();
    assert!(output.status.success(), "{command:?}: {}", String::from_utf8_lossy(&output.stderr));
    serde_json::from_slice(&output.stdout).unwrap()
}

pub fn fixture(name: &str) -> Vec<u8> {
    std::fs::read(Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/fixtures").join(name)).unwrap()
}

pub fn relative_difference(a: &[f32], b: &[f32]) -> f32 {
    assert_eq!(a.len(), b.len());
    (a.iter().zip(b).map(|(a, b)| (a - b).powi(2)).sum::<f32>() / b.iter().map(|b| b * b).sum::<f32>()).sqrt()
}

#[cfg(unix)]
pub fn signal(process: u32, signal: i32) {
    // SAFETY: it only sends a signal, to a process that the test started.
    assert_eq!(unsafe { libc::kill(process as i32, signal) }, 0);
}
