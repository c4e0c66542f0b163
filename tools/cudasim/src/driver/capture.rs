//! The rules of stream capture. A call that breaks one also invalidates the capture.

use super::Handle;
use super::backlog::{Backlog, Point, Work};
use super::state::Driver;
use crate::error::{Result, bail, ensure};
use std::collections::{BTreeSet, HashMap};
use std::sync::{Arc, OnceLock};
use std::thread::{self, ThreadId};
use std::time::Instant;

const GLOBAL: u32 = 0;
const RELAXED: u32 = 2;

/// Null, `CU_STREAM_LEGACY` and `CU_STREAM_PER_THREAD`, which all act as the legacy stream.
fn is_default(stream: Handle) -> bool {
    stream <= 2
}

pub struct Stream {
    /// Whether it synchronises with the legacy stream.
    pub is_blocking: bool,
    pub device: u32,
    /// Only a late stream has one.
    pub backlog: Option<Arc<Backlog>>,
}

/// The nodes of a capture that something comes after.
type History = BTreeSet<usize>;

pub struct Event {
    pub is_timed: bool,
    /// Whether a node of some graph records it.
    pub is_in_graph: bool,
    pub mark: Mark,
}

#[derive(Clone)]
pub enum Mark {
    Unrecorded,
    At(Instant),
    /// It was recorded in a late stream, which notes the time when it gets there.
    Queued(Point, Arc<OnceLock<Instant>>),
    Captured(Handle, History),
}

pub struct Capture {
    origin: Handle,
    thread: ThreadId,
    mode: u32,
    pub is_invalid: bool,
    nodes: Vec<Work>,
    /// The origin, and the streams that joined by waiting for a captured event.
    streams: HashMap<Handle, History>,
}

impl Capture {
    pub fn record(&mut self, stream: Handle, work: Work) {
        self.streams.entry(stream).or_default().insert(self.nodes.len());
        self.nodes.push(work);
    }
}

impl Driver {
    /// The capture that a stream is part of.
    pub fn capture_of(&mut self, stream: Handle) -> Result<Option<Handle>> {
        if !is_default(stream) {
            self.streams.get(stream)?;
        }
        Ok(self
            .captures
            .items
            .iter()
            .find(|(_, capture)| capture.streams.contains_key(&stream))
            .map(|(&id, _)| id))
    }

    /// Invalidates the captures that `affected` picks, and says whether there were any.
    fn invalidate(&mut self, affected: impl Fn(&Capture) -> bool) -> bool {
        let captures = self.captures.items.values_mut().filter(|capture| affected(capture));
        captures.map(|capture| capture.is_invalid = true).count() > 0
    }

    /// The capture that work submitted to a stream goes into.
    pub fn capture_for_work(&mut self, stream: Handle) -> Result<Option<&mut Capture>> {
        if is_default(stream) {
            let streams = self.streams.items.iter().filter(|(_, stream)| stream.is_blocking);
            let blocking: Vec<_> = streams.map(|(&handle, _)| handle).collect();
            let joins =
                self.invalidate(|capture| blocking.iter().any(|stream| capture.streams.contains_key(stream)));
            ensure!(
                !joins,
                CaptureImplicit,
                "the legacy stream is illegal during graph capture in a blocking stream"
            );
        }
        let Some(id) = self.capture_of(stream)? else { return Ok(None) };
        let capture = self.captures.get(id)?;
        ensure!(
            !capture.is_invalid,
            CaptureInvalidated,
            "an earlier illegal call invalidated this graph capture"
        );
        Ok(Some(capture))
    }

    /// For calls that a graph could not replay, such as allocation.
    pub fn forbid_unless_relaxed(&mut self) -> Result {
        let this = thread::current().id();
        let forbidden = self.invalidate(|capture| {
            capture.mode == GLOBAL || capture.mode != RELAXED && capture.thread == this
        });
        ensure!(!forbidden, CaptureUnsupported, "this call is illegal during graph capture");
        Ok(())
    }

    /// For calls that wait for one stream, or for all of them.
    pub fn forbid_while_capturing(&mut self, stream: Option<Handle>) -> Result {
        if let Some(stream) = stream {
            self.capture_for_work(stream)?;
        }
        let forbidden =
            self.invalidate(|capture| stream.is_none_or(|stream| capture.streams.contains_key(&stream)));
        ensure!(!forbidden, CaptureUnsupported, "this call is illegal during graph capture");
        Ok(())
    }

    pub fn begin_capture(&mut self, stream: Handle, mode: u32) -> Result {
        ensure!(mode <= RELAXED, InvalidValue, "there is no capture mode {mode}");
        ensure!(!is_default(stream), CaptureUnsupported, "the legacy stream cannot be captured");
        ensure!(self.capture_of(stream)?.is_none(), IllegalState, "the stream is already capturing");
        let thread = thread::current().id();
        let streams = HashMap::from([(stream, History::new())]);
        self.captures.insert(Capture {
            origin: stream,
            thread,
            mode,
            is_invalid: false,
            nodes: Vec::new(),
            streams,
        });
        Ok(())
    }

    pub fn end_capture(&mut self, stream: Handle) -> Result<Vec<Work>> {
        let Some(id) = self.capture_of(stream)? else { bail!(IllegalState, "the stream is not capturing") };
        let capture = self.captures.get(id)?;
        ensure!(capture.origin == stream, CaptureUnmatched, "the capture began in another stream");
        let is_owner = capture.mode == RELAXED || capture.thread == thread::current().id();
        ensure!(is_owner, CaptureWrongThread, "another thread began the capture");
        let capture = self.captures.remove(id)?;
        ensure!(
            !capture.is_invalid,
            CaptureInvalidated,
            "an earlier illegal call invalidated this graph capture"
        );
        let is_joined = capture.streams[&stream].len() == capture.nodes.len();
        ensure!(is_joined, CaptureUnjoined, "a forked stream was not joined back before the capture ended");
        Ok(capture.nodes)
    }

    pub fn record_event(&mut self, event: Handle, stream: Handle) -> Result {
        let history = self.capture_for_work(stream)?.map(|capture| capture.streams[&stream].clone());
        let captured = self.capture_of(stream)?.zip(history);
        let backlog = self.streams.items.get(&stream).and_then(|stream| stream.backlog.clone());
        self.events.get(event)?.mark = match (captured, backlog) {
            (Some((id, history)), _) => Mark::Captured(id, history),
            (None, None) => Mark::At(Instant::now()),
            (None, Some(backlog)) => {
                let time = Arc::new(OnceLock::new());
                let clock = time.clone();
                backlog.push(Arc::new(move || {
                    clock.get_or_init(Instant::now);
                    Ok(())
                }));
                Mark::Queued(backlog.end(), time)
            }
        };
        Ok(())
    }

    pub fn wait_for_event(&mut self, stream: Handle, event: Handle) -> Result {
        self.capture_for_work(stream)?;
        match (self.events.get(event)?.mark.clone(), self.capture_of(stream)?) {
            (Mark::Captured(id, _), Some(own)) if id != own => {
                self.captures.get(own)?.is_invalid = true;
                bail!(CaptureMerge, "the event belongs to another graph capture")
            }
            (Mark::Captured(id, history), _) => {
                ensure!(
                    !is_default(stream),
                    CaptureImplicit,
                    "the legacy stream cannot join a graph capture"
                );
                let Ok(capture) = self.captures.get(id) else {
                    bail!(InvalidValue, "the event was last recorded in a graph capture that has ended")
                };
                capture.streams.entry(stream).or_default().extend(history);
            }
            (Mark::At(_) | Mark::Queued(..), Some(own)) => {
                self.captures.get(own)?.is_invalid = true;
                bail!(CaptureIsolation, "waiting for an event from outside is illegal during graph capture")
            }
            _ => {}
        }
        Ok(())
    }

    /// Where a late stream completes the event.
    pub fn event_point(&mut self, event: Handle) -> Result<Option<Point>> {
        Ok(match &self.events.get(event)?.mark {
            Mark::Queued(point, _) => Some(point.clone()),
            _ => None,
        })
    }

    /// When an event completed, if it was ever recorded.
    pub fn event_time(&mut self, event: Handle) -> Result<Option<Instant>> {
        match self.events.get(event)?.mark {
            Mark::Unrecorded => Ok(None),
            Mark::At(time) => Ok(Some(time)),
            Mark::Queued(_, ref time) => match time.get() {
                Some(&time) => Ok(Some(time)),
                None => bail!(NotReady, "nothing has waited for the event"),
            },
            Mark::Captured(id, _) => {
                if let Ok(capture) = self.captures.get(id) {
                    capture.is_invalid = true;
                }
                bail!(CapturedEvent, "the host cannot wait for an event recorded during graph capture")
            }
        }
    }
}
