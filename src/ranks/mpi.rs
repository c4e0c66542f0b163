//! Ranks that reach each other through MPI.

use std::mem::MaybeUninit;

use anyhow::{Context, Result, ensure};
use mpi::datatype::PartitionMut;
use mpi::environment::Universe;
use mpi::traits::{Communicator, CommunicatorCollectives};
use mpi::{Count, Threading, ffi};

use super::{Transport, World};
use crate::runtime::{Array, Reducer};

pub fn join() -> Result<World> {
    let (universe, _) =
        mpi::initialize_with_threading(Threading::Funneled).context("MPI was started twice")?;
    let world = universe.world();
    let machine = world.split_shared(world.rank());
    Ok(World {
        rank: world.rank() as usize,
        size: world.size() as usize,
        local_rank: machine.rank() as usize,
        local_size: machine.size() as usize,
        transport: Some(Box::new(Mpi(universe))),
    })
}

struct Mpi(Universe);

impl Transport for Mpi {
    fn all_gather(&self, bytes: &[u8]) -> Vec<Vec<u8>> {
        let world = self.0.world();
        let mut counts = vec![0; world.size() as usize];
        world.all_gather_into(&(bytes.len() as Count), &mut counts[..]);
        let starts: Vec<Count> =
            counts.iter().scan(0, |end, count| Some(std::mem::replace(end, *end + count))).collect();
        // An empty vector of bytes lies at address 1, which Open MPI takes for `MPI_IN_PLACE`. So neither buffer is one.
        let mut all = vec![0_u8; 1 + counts.iter().sum::<Count>() as usize];
        let spare = [0_u8];
        let bytes = if bytes.is_empty() { &spare[..0] } else { bytes };
        world.all_gather_varcount_into(bytes, &mut PartitionMut::new(&mut all[..], &counts[..], &starts[..]));
        starts
            .iter()
            .zip(&counts)
            .map(|(&start, &count)| all[start as usize..][..count as usize].to_vec())
            .collect()
    }

    fn reducer(&self) -> Box<dyn Reducer> {
        Box::new(Sums::default())
    }

    fn abort(&self, status: i32) -> ! {
        self.0.world().abort(status)
    }
}

/// `MPI_IN_PLACE`, a macro that the bindings lack. It is -1 in MPICH's family, whose handles are `int`s, and 1
/// in Open MPI's and the standard ABI, whose handles are pointers.
const IN_PLACE: *const std::ffi::c_void = {
    assert!(usize::BITS == 64, "the two families of MPI are told apart only on 64-bit machines");
    std::ptr::without_provenance(if size_of::<ffi::MPI_Comm>() == 4 { usize::MAX } else { 1 })
};

/// Non-blocking all-reduces: in place in host memory, and through a host copy for any other.
#[derive(Default)]
struct Sums {
    requests: Vec<ffi::MPI_Request>,
    /// What each request works on, kept alive until it completes.
    arrays: Vec<(Array, Option<Vec<f32>>)>,
}

impl Reducer for Sums {
    fn start(&mut self, array: &Array) -> Result<()> {
        let count = Count::try_from(array.shape().elements())
            .context("a gradient is too large for one MPI message")?;
        let in_place = array.buffer().memory()?.host_address();
        let mut copy = in_place.is_none().then(|| array.download()).transpose()?;
        let address = match (&mut copy, in_place) {
            (Some(copy), _) => copy.as_mut_ptr(),
            (None, address) => {
                address.map_or(std::ptr::null_mut(), |base| base.as_ptr().wrapping_add(array.offset()))
            }
        };
        let mut request = MaybeUninit::uninit();
        // SAFETY: `address` points at `count` floats that `arrays` keeps alive, and that nothing else touches
        // until `finish` has waited for the request.
        let status = unsafe {
            ffi::MPI_Iallreduce(
                IN_PLACE,
                address.cast(),
                count,
                ffi::RSMPI_FLOAT,
                ffi::RSMPI_SUM,
                ffi::RSMPI_COMM_WORLD,
                request.as_mut_ptr(),
            )
        };
        ensure!(status == 0, "MPI could not start a sum (error {status})");
        // SAFETY: a successful call wrote the request.
        self.requests.push(unsafe { request.assume_init() });
        self.arrays.push((array.clone(), copy));
        // MPI moves data only while it is being called.
        let count = self.requests.len() as Count;
        let mut done = 0;
        // SAFETY: the requests are live or null, and `count` is their number.
        unsafe { ffi::MPI_Testall(count, self.requests.as_mut_ptr(), &mut done, ffi::RSMPI_STATUSES_IGNORE) };
        Ok(())
    }

    fn finish(&mut self) -> Result<()> {
        let count = self.requests.len() as Count;
        // SAFETY: the requests are live or null, and `count` is their number.
        let status =
            unsafe { ffi::MPI_Waitall(count, self.requests.as_mut_ptr(), ffi::RSMPI_STATUSES_IGNORE) };
        ensure!(status == 0, "MPI could not finish a sum (error {status})");
        self.requests.clear();
        self.arrays.drain(..).try_for_each(|(array, copy)| {
            array.buffer().mark_changed();
            copy.map_or(Ok(()), |sum| array.upload(&sum))
        })
    }
}

impl Drop for Sums {
    /// After a failure, waiting could hang on a rank that never calls. MPI may still write, so the memory leaks.
    fn drop(&mut self) {
        std::mem::forget(std::mem::take(&mut self.arrays));
    }
}
