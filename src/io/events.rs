//! TensorBoard event files: TFRecords, each of which holds an `Event` protocol buffer.

use std::fs::{self, File};
use std::io::{BufWriter, Write};
use std::path::{Path, PathBuf};
use std::time::{SystemTime, UNIX_EPOCH};

use anyhow::{Context, Result};

/// A protocol buffer under construction. The numbers at each use are the fields of TensorBoard's messages.
#[derive(Default)]
struct Message(Vec<u8>);

impl Message {
    fn varint(mut self, mut value: u64) -> Self {
        while value >= 0x80 {
            self.0.push(value as u8 | 0x80);
            value >>= 7;
        }
        self.raw(&[value as u8])
    }

    fn raw(mut self, bytes: &[u8]) -> Self {
        self.0.extend(bytes);
        self
    }

    fn integer(self, field: u64, value: u64) -> Self {
        self.varint(field << 3).varint(value)
    }

    fn double(self, field: u64, value: f64) -> Self {
        self.varint(field << 3 | 1).raw(&value.to_le_bytes())
    }

    fn bytes(self, field: u64, bytes: &[u8]) -> Self {
        self.varint(field << 3 | 2).varint(bytes.len() as u64).raw(bytes)
    }

    fn float(self, field: u64, value: f32) -> Self {
        self.varint(field << 3 | 5).raw(&value.to_le_bytes())
    }
}

fn now() -> f64 {
    SystemTime::now().duration_since(UNIX_EPOCH).unwrap_or_default().as_secs_f64()
}

fn event(step: u64) -> Message {
    Message::default().double(1, now()).integer(2, step)
}

fn crc32c(bytes: &[u8]) -> u32 {
    let shift = |crc: u32, _| (crc >> 1) ^ (0x82F6_3B78 * (crc & 1));
    !bytes.iter().fold(!0, |crc, &byte| (0..8).fold(crc ^ u32::from(byte), shift))
}

fn masked_checksum(bytes: &[u8]) -> [u8; 4] {
    crc32c(bytes).rotate_right(15).wrapping_add(0xA282_EAD8).to_le_bytes()
}

pub struct Events {
    file: BufWriter<File>,
    path: PathBuf,
}

impl Events {
    /// Starts a new file in `folder`. TensorBoard drops what older files hold after `saved_step`.
    pub fn create(folder: impl AsRef<Path>, saved_step: u64) -> Result<Self> {
        const SESSION_START: u64 = 1;
        let folder = folder.as_ref();
        // TensorBoard reads a folder's files in order of name.
        let path = folder.join(format!("events.out.tfevents.{:.6}.engine", now()));
        let file = fs::create_dir_all(folder).and_then(|()| File::create_new(&path));
        let file = file.with_context(|| format!("cannot write {}", path.display()))?;
        let mut events = Self { file: BufWriter::new(file), path };
        events.record(event(0).bytes(3, b"brain.Event:2"))?;
        events.record(event(saved_step + 1).bytes(7, &Message::default().integer(1, SESSION_START).0))?;
        events.flush()?;
        Ok(events)
    }

    pub fn scalar(&mut self, tag: &str, step: u64, value: f32) -> Result<()> {
        self.summary(step, Message::default().bytes(1, tag.as_bytes()).float(2, value))
    }

    pub fn image(&mut self, tag: &str, step: u64, png: &[u8]) -> Result<()> {
        let mut decoder = png::Decoder::new(std::io::Cursor::new(png));
        let info = decoder.read_header_info()?;
        let image = Message::default()
            .integer(1, info.height.into())
            .integer(2, info.width.into())
            .integer(3, info.color_type.samples() as u64)
            .bytes(4, png);
        self.summary(step, Message::default().bytes(1, tag.as_bytes()).bytes(4, &image.0))
    }

    pub fn flush(&mut self) -> Result<()> {
        self.file.flush().with_context(|| format!("cannot write {}", self.path.display()))
    }

    fn summary(&mut self, step: u64, value: Message) -> Result<()> {
        self.record(event(step).bytes(5, &Message::default().bytes(1, &value.0).0))
    }

    fn record(&mut self, Message(event): Message) -> Result<()> {
        let length = (event.len() as u64).to_le_bytes();
        let record = [&length[..], &masked_checksum(&length), &event, &masked_checksum(&event)].concat();
        self.file.write_all(&record).with_context(|| format!("cannot write {}", self.path.display()))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_checksum_matches_the_published_check_value() {
        assert_eq!(crc32c(b"123456789"), 0xE306_9283);
    }

    #[test]
    fn a_scalar_is_framed_and_encoded_as_tensorboard_expects() {
        let folder = tempfile::tempdir().unwrap();
        let mut events = Events::create(folder.path(), 0).unwrap();
        let start = fs::metadata(&events.path).unwrap().len() as usize;
        events.scalar("loss", 300, 0.5).unwrap();
        events.flush().unwrap();
        let record = &fs::read(&events.path).unwrap()[start..];
        assert_eq!(record[..12], *b"\x1B\x00\x00\x00\x00\x00\x00\x00\x1A\x0D\x9E\x13");
        // The time of day lies between.
        assert_eq!(
            record[21..39],
            *b"\x10\xAC\x02\x2A\x0D\x0A\x0B\x0A\x04\x6C\x6F\x73\x73\x15\x00\x00\x00\x3F"
        );
        assert_eq!(record[39..], masked_checksum(&record[12..39]));
    }
}
