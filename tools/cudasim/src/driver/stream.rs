//! Streams, events and graphs.

use super::capture::{Event, Mark, Stream};
use super::state::{Driver, finish_device, finish_stream, lock, submit};
use super::{Handle, Out, put};
use crate::error::{Result, bail, ensure};
use std::sync::Arc;
use std::time::Instant;

const STREAM_NON_BLOCKING: u32 = 1;
const EVENT_RECORD_EXTERNAL: u32 = 1;
const EVENT_DISABLE_TIMING: u32 = 2;

fn create_stream(driver: &mut Driver, stream: Out<Handle>, flags: u32) -> Result {
    let is_blocking = flags & STREAM_NON_BLOCKING == 0;
    let backlog = (driver.config.has_late_streams && !is_blocking).then(Arc::default);
    let device = driver.current_device()?;
    put(stream, driver.streams.insert(Stream { is_blocking, device, backlog }))
}

/// A query waits too, as the host may poll until the answer is yes.
fn await_stream(stream: Handle) -> Result {
    lock()?.forbid_while_capturing(Some(stream))?;
    finish_stream(stream)
}

fn await_event(event: Handle) -> Result {
    if lock()?.events.get(event)?.is_in_graph {
        finish_device()?;
    }
    let point = lock()?.event_point(event)?;
    point.map_or(Ok(()), |point| point.reach())?;
    lock()?.event_time(event).map(drop)
}

export! {
    fn cuStreamCreate(stream: Out<Handle>, flags: u32) |driver, _| {
        create_stream(driver, stream, flags)
    }
    fn cuStreamCreateWithPriority(stream: Out<Handle>, flags: u32, _priority: i32) |driver, _| {
        create_stream(driver, stream, flags)
    }
    fn cuStreamDestroy_v2(stream: Handle) {
        // A destroyed stream still does the work that it was given.
        let outcome = finish_stream(stream);
        let mut driver = lock()?;
        if let Some(capture) = driver.capture_of(stream)? {
            driver.captures.remove(capture)?;
        }
        driver.streams.remove(stream).and(outcome)
    }
    fn cuStreamSynchronize(stream: Handle) {
        await_stream(stream)?;
        lock()?.count("synchronize", || "\"on\":\"stream\"".to_owned())
    }
    fn cuStreamQuery(stream: Handle) {
        await_stream(stream)
    }
    fn cuStreamWaitEvent(stream: Handle, event: Handle, _flags: u32) {
        lock()?.wait_for_event(stream, event)?;
        let point = lock()?.event_point(event)?;
        point.map_or(Ok(()), |point| submit(stream, move || point.reach()))
    }
    fn cuEventCreate(event: Out<Handle>, flags: u32) |driver, _| {
        put(event, driver.events.insert(Event { is_timed: flags & EVENT_DISABLE_TIMING == 0, is_in_graph: false, mark: Mark::Unrecorded }))
    }
    fn cuEventDestroy_v2(event: Handle) |driver| {
        driver.events.remove(event).map(drop)
    }
    fn cuEventRecord(event: Handle, stream: Handle) |driver| {
        driver.record_event(event, stream)
    }
    fn cuEventRecordWithFlags(event: Handle, stream: Handle, flags: u32) |driver| {
        if flags != EVENT_RECORD_EXTERNAL {
            ensure!(flags == 0, InvalidValue, "the flags {flags:#x} are not valid for this call");
            return driver.record_event(event, stream);
        }
        driver.events.get(event)?.is_in_graph = true;
        let Some(capture) = driver.capture_for_work(stream)? else {
            bail!(IllegalState, "an external event can be recorded only during capture")
        };
        let record = move || lock()?.events.get(event).map(|event| event.mark = Mark::At(Instant::now()));
        capture.record(stream, Arc::new(record));
        Ok(())
    }
    fn cuEventQuery(event: Handle) {
        await_event(event)
    }
    fn cuEventSynchronize(event: Handle) {
        await_event(event)?;
        lock()?.count("synchronize", || "\"on\":\"event\"".to_owned())
    }
    fn cuEventElapsedTime(milliseconds: Out<f32>, start: Handle, end: Handle) |driver| {
        let are_timed = driver.events.get(start)?.is_timed && driver.events.get(end)?.is_timed;
        match (driver.event_time(start)?, driver.event_time(end)?) {
            (Some(start), Some(end)) if are_timed => put(milliseconds, (end - start).as_secs_f32() * 1e3),
            _ => bail!(InvalidHandle, "both events must be recorded, with timing enabled"),
        }
    }
    fn cuStreamBeginCapture_v2(stream: Handle, mode: u32) |driver, _| {
        driver.begin_capture(stream, mode)
    }
    fn cuStreamIsCapturing(stream: Handle, status: Out<u32>) |driver| {
        match driver.capture_of(stream)? {
            None => put(status, 0),
            Some(capture) => put(status, 1 + u32::from(driver.captures.get(capture)?.is_invalid)),
        }
    }
    fn cuStreamEndCapture(stream: Handle, graph: Out<Handle>) |driver| {
        let nodes = driver.end_capture(stream);
        put(graph, nodes.as_ref().map_or(0, |nodes| driver.graphs.insert(nodes.clone())))?;
        nodes.map(drop)
    }
    fn cuGraphInstantiateWithFlags(executable: Out<Handle>, graph: Handle, flags: u64) |driver, _| {
        // CUDA_GRAPH_INSTANTIATE_FLAG_UPLOAD needs a stream, which only another call can pass.
        ensure!(flags & !0b1101 == 0, InvalidValue, "the flags {flags:#x} are not valid for this call");
        put(executable, driver.executables.insert(driver.graphs.get(graph)?.clone()))
    }
    fn cuGraphUpload(executable: Handle, stream: Handle) |driver, _| {
        driver.forbid_while_capturing(Some(stream))?;
        driver.executables.get(executable).map(drop)
    }
    fn cuGraphLaunch(executable: Handle, stream: Handle) {
        let mut driver = lock()?;
        driver.current_device()?;
        driver.forbid_while_capturing(Some(stream))?;
        let nodes = driver.executables.get(executable)?.clone();
        driver.count("graph_launch", || format!("\"nodes\":{}", nodes.len()))?;
        drop(driver);
        submit(stream, move || nodes.iter().try_for_each(|work| work()))
    }
    fn cuGraphDestroy(graph: Handle) |driver| {
        driver.graphs.remove(graph).map(drop)
    }
    fn cuGraphExecDestroy(executable: Handle) |driver| {
        driver.executables.remove(executable).map(drop)
    }
}
