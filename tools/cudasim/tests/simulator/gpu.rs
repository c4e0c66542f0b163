//! A safe wrapper of the few driver calls that every test needs.

use std::ffi::CString;
use std::path::PathBuf;
use std::sync::{Mutex, MutexGuard, Once, PoisonError};

use cudasim::driver::*;

/// Calls a driver function, and gives the message of its failure.
macro_rules! call {
    ($call:expr) => {
        // SAFETY: the tests pass live references, and buffers of the sizes that they state.
        match unsafe { $call } {
            0 => Ok(()),
            _ => Err(cudasim::driver::last_error()),
        }
    };
}
pub(crate) use call;

pub type Outcome<T = ()> = Result<T, String>;

/// The process has one driver, so a test holds it alone.
pub struct Gpu {
    _turn: MutexGuard<'static, ()>,
}

#[derive(Clone, Copy)]
pub struct Launch {
    pub grid: [u32; 2],
    pub threads: u32,
    pub shared: u32,
    pub stream: Handle,
}

impl Launch {
    pub fn block(threads: u32) -> Self {
        Self { grid: [1, 1], threads, shared: 0, stream: 0 }
    }
}

fn counters_path() -> PathBuf {
    PathBuf::from(env!("CARGO_TARGET_TMPDIR")).join("cudasim-counters.jsonl")
}

/// The line on which the body of [`Gpu::kernel`] starts.
const FIRST_LINE: usize = 2;

/// Wraps `body` in the kernel `wrong`. It starts with the thread's number in `%r0`, the address of
/// its word of the buffer in `%rd1`, and that of its word of 1024 shared bytes in `%r1`.
pub fn wrap(target: &str, body: &str) -> String {
    format!(
        ".version 8.0 .target {target} .address_size 64 .visible .entry wrong(.param .u64 buffer) {{ \
         .reg .b32 %r<16>; .reg .b64 %rd<4>; .reg .b16 %h<4>; .reg .pred %p<4>; .shared .align 16 .b8 tile[1024]; \
         ld.param.u64 %rd0, [buffer]; mov.u32 %r0, %tid.x; mad.wide.u32 %rd1, %r0, 4, %rd0; \
         mov.u32 %r1, tile; mad.lo.u32 %r1, %r0, 4, %r1;\n{body}\nret; }}"
    )
}

/// Asserts that an error gives `cause`, the kernel, and the line of `body` that is marked `// here`.
pub fn assert_blames(outcome: Outcome, body: &str, cause: &str) {
    let line = FIRST_LINE + body.lines().position(|line| line.contains("// here")).unwrap();
    let message = outcome.expect_err(body);
    let place = message.split_once("kernel wrong, line ").map_or("", |(_, rest)| rest);
    let named: String = place.chars().take_while(char::is_ascii_digit).collect();
    assert!(message.contains(cause) && named == line.to_string(), "{cause} on line {line}: {message}");
}

/// Runs `test`, which is the whole of the calling test, in a process whose driver starts with `variable` set.
pub fn with_variable(variable: &str, value: &str, test: impl FnOnce()) {
    if std::env::var(variable).is_ok_and(|set| set == value) {
        return test();
    }
    // Both processes write one file of counters.
    let _turn = Gpu::open();
    let name = std::thread::current().name().unwrap().to_owned();
    let mut command = std::process::Command::new(std::env::current_exe().unwrap());
    let output = command.args(["--exact", &name]).env(variable, value).output().unwrap();
    let report = String::from_utf8_lossy(&output.stdout);
    assert!(output.status.success() && report.contains("ok. 1 passed"), "{report}");
}

impl Gpu {
    pub fn open() -> Self {
        static TURN: Mutex<()> = Mutex::new(());
        static COUNT: Once = Once::new();
        let turn = TURN.lock().unwrap_or_else(PoisonError::into_inner);
        // SAFETY: only Rust code reads the environment here, and that takes the same lock.
        COUNT.call_once(|| unsafe { std::env::set_var("CUDASIM_COUNTERS", counters_path()) });
        std::fs::write(counters_path(), "").unwrap();
        let mut context = 0;
        call!(cuInit(0)).unwrap();
        call!(cuDevicePrimaryCtxRetain(Some(&mut context), 0)).unwrap();
        call!(cuCtxSetCurrent(context)).unwrap();
        Self { _turn: turn }
    }

    pub fn allocate(&self, bytes: usize) -> Outcome<u64> {
        let mut address = 0;
        call!(cuMemAlloc_v2(Some(&mut address), bytes)).map(|()| address)
    }

    pub fn upload<T: Copy>(&self, values: &[T]) -> u64 {
        let address = self.allocate(size_of_val(values)).unwrap();
        call!(cuMemcpyHtoD_v2(address, values.as_ptr().cast(), size_of_val(values))).unwrap();
        address
    }

    pub fn download(&self, address: u64, count: usize) -> Vec<u32> {
        let mut words = vec![0u32; count];
        call!(cuMemcpyDtoH_v2(words.as_mut_ptr().cast(), address, 4 * count)).unwrap();
        words
    }

    pub fn load(&self, ptx: &str, name: &str) -> Outcome<Handle> {
        let ptx = CString::new(ptx).unwrap();
        let name = CString::new(name).unwrap();
        let mut module = 0;
        let mut function = 0;
        call!(cuModuleLoadData(Some(&mut module), ptx.as_ptr()))?;
        call!(cuModuleGetFunction(Some(&mut function), module, name.as_ptr())).map(|()| function)
    }

    pub fn kernel(&self, body: &str) -> Outcome<Handle> {
        self.load(&wrap("sm_80", body), "wrong")
    }

    /// A narrower parameter reads the low bytes of its argument.
    pub fn launch(&self, function: Handle, launch: Launch, arguments: &[u64]) -> Outcome {
        let Launch { grid: [x, y], threads, shared, stream } = launch;
        let pointers: Vec<*const u8> = arguments.iter().map(|value| (&raw const *value).cast()).collect();
        call!(cuLaunchKernel(
            function,
            x,
            y,
            1,
            threads,
            1,
            1,
            shared,
            stream,
            pointers.as_ptr(),
            std::ptr::null()
        ))
    }

    /// Runs one block over a buffer of the words 0 to 255, and returns them afterwards.
    pub fn run(&self, threads: u32, body: &str) -> Outcome<Vec<u32>> {
        let buffer = self.upload(&(0..256).collect::<Vec<u32>>());
        self.launch(self.kernel(body)?, Launch::block(threads), &[buffer])?;
        Ok(self.download(buffer, 256))
    }

    /// What the latest launch counted.
    pub fn counters(&self) -> serde_json::Value {
        let lines = std::fs::read_to_string(counters_path()).unwrap();
        serde_json::from_str(lines.lines().rfind(|line| line.contains("\"event\":\"launch\"")).unwrap())
            .unwrap()
    }
}
