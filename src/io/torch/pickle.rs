//! Reads Python's binary pickles, protocols 1 to 5, and runs nothing.
//!
//! A call is only recorded, and only if its function is on the list in [`Global`]. Any other gives an inert object.
//!
//! Objects lie in one flat arena and refer to each other by index, so cycles and shared parts cost nothing, and nothing recurses.

use anyhow::{Context, Result, anyhow, bail, ensure};

use super::value::{Global, Id, Object, Value};

/// The largest published checkpoint has under 100,000 objects, nested 7 deep.
const MAX_OBJECTS: usize = 2_000_000;
const MAX_STEPS: usize = 4 * MAX_OBJECTS;
const MAX_DEPTH: u8 = 64;

/// A parsed pickle. Strings and array data are borrowed from the input.
pub struct Pickle<'a> {
    objects: Vec<Object<'a>>,
    root: Id,
    /// The bytes that it took up. More may follow.
    pub length: usize,
}

impl<'a> Pickle<'a> {
    pub fn parse(bytes: &'a [u8]) -> Result<Self> {
        let mut machine = Machine { rest: bytes, ..Machine::default() };
        loop {
            let [opcode] = machine.fixed()?;
            if opcode == b'.' {
                let root = machine.pop()?;
                if let Object::Inert { module, name } = machine.objects[root as usize] {
                    bail!(
                        "the pickle is made by `{module:.80}.{name:.80}`, which is not allowed: nothing is run, so \
                         save plain tensors or arrays, such as a model's `state_dict()`"
                    );
                }
                let length = bytes.len() - machine.rest.len();
                return Ok(Self { objects: machine.objects, root, length });
            }
            machine.spend(1)?;
            machine.step(opcode)?;
        }
    }

    pub fn root(&self) -> Value<'_> {
        Value::new(&self.objects, self.root)
    }

    /// Every object, in the order in which it was made.
    pub(super) fn values(&self) -> impl Iterator<Item = Value<'_>> {
        (0..self.objects.len() as Id).map(|id| Value::new(&self.objects, id))
    }
}

#[derive(Default)]
struct Machine<'a> {
    rest: &'a [u8],
    objects: Vec<Object<'a>>,
    depths: Vec<u8>,
    stack: Vec<Id>,
    marks: Vec<usize>,
    memo: Vec<Option<Id>>,
    steps: usize,
}

fn damaged() -> anyhow::Error {
    anyhow!("the pickle is damaged")
}

fn too_deep() -> String {
    format!("the pickle is nested deeper than the limit of {MAX_DEPTH}")
}

fn too_many() -> String {
    format!("the pickle is over the limit of {MAX_OBJECTS} objects")
}

impl<'a> Machine<'a> {
    fn step(&mut self, opcode: u8) -> Result<()> {
        let object = match opcode {
            b'N' => Object::None,
            0x88 | 0x89 => Object::Int((opcode == 0x88).into()),
            b'K' => Object::Int(self.unsigned(1)? as i128),
            b'M' => Object::Int(self.unsigned(2)? as i128),
            b'J' => Object::Int(i32::from_le_bytes(self.fixed()?).into()),
            b'I' | b'L' => Object::Int(self.line()?.trim_end_matches('L').parse().map_err(|_| damaged())?),
            0x8a => long(self.counted(1)?),
            0x8b => long(self.counted(4)?),
            b'G' => Object::Float(f64::from_be_bytes(self.fixed()?)),
            // Python 2's strings are bytes.
            b'U' | b'C' => Object::Bytes(self.counted(1)?),
            b'T' | b'B' => Object::Bytes(self.counted(4)?),
            0x8e | 0x96 => Object::Bytes(self.counted(8)?),
            0x8c => Object::Text(self.counted(1)?),
            b'X' => Object::Text(self.counted(4)?),
            0x8d => Object::Text(self.counted(8)?),
            // Sets are read as lists.
            b']' | b')' | 0x8f => Object::List(Vec::new()),
            b'}' => Object::Dict(Vec::new()),
            b't' | b'l' | 0x91 => Object::List(self.pop_to_mark()?),
            0x85..=0x87 => Object::List(self.pop_many(usize::from(opcode - 0x84))?),
            b'c' => global(self.line()?, self.line()?),
            0x93 => {
                let name = self.pop()?;
                let module = self.pop()?;
                global(self.text(module)?, self.text(name)?)
            }
            b'Q' => Object::Persistent(self.pop()?),
            // Making an object of a class is a call too.
            b'R' | 0x81 => self.call()?,
            0x92 => {
                let _keywords = self.pop()?;
                self.call()?
            }
            // Python 2 makes objects of its old kind of class from all that follows a mark.
            b'o' => {
                self.pop_to_mark()?;
                Object::Inert { module: "builtins", name: "object" }
            }
            _ => return self.rearrange(opcode),
        };
        ensure!(self.objects.len() < MAX_OBJECTS, too_many());
        let depth = self.depth_around(object.children())?;
        self.stack.push(self.objects.len() as Id);
        self.objects.push(object);
        self.depths.push(depth);
        Ok(())
    }

    /// The opcodes that make no new object.
    fn rearrange(&mut self, opcode: u8) -> Result<()> {
        match opcode {
            0x80 => {
                let protocol = self.unsigned(1)?;
                ensure!(protocol <= 5, "the pickle has protocol {protocol}, and only 1 to 5 are read");
            }
            // Frames only help with buffering.
            0x95 => drop(self.take(8)?),
            b'(' => {
                ensure!(self.marks.len() < MAX_DEPTH.into(), too_deep());
                self.marks.push(self.stack.len());
            }
            b'0' => drop(self.pop()?),
            b'1' => drop(self.pop_to_mark()?),
            b'q' | b'r' | 0x94 => {
                let slot = match opcode {
                    0x94 => self.memo.len(),
                    _ => self.unsigned(if opcode == b'q' { 1 } else { 4 })?,
                };
                ensure!(slot < MAX_OBJECTS, too_many());
                self.memo.resize(self.memo.len().max(slot + 1), None);
                self.memo[slot] = Some(self.top()?);
            }
            b'h' | b'j' => {
                let slot = self.unsigned(if opcode == b'h' { 1 } else { 4 })?;
                self.stack.push(self.memo.get(slot).copied().flatten().ok_or_else(damaged)?);
            }
            b'a' | b'e' | b's' | b'u' | b'b' | 0x90 => {
                let added = match opcode {
                    b'e' | b'u' | 0x90 => self.pop_to_mark()?,
                    _ => self.pop_many(if opcode == b's' { 2 } else { 1 })?,
                };
                let target = self.top()? as usize;
                let depth = self.depth_around(&added)?;
                self.depths[target] = self.depths[target].max(depth);
                match (opcode, &mut self.objects[target]) {
                    (b'a' | b'e' | 0x90, Object::List(items)) => items.extend(added),
                    (b's' | b'u', Object::Dict(pairs)) if added.len().is_multiple_of(2) => {
                        pairs.extend(added)
                    }
                    (b'b', Object::Call { state, .. }) => *state = Some(added[0]),
                    // A state dict's attributes hold only its layers' versions.
                    (b'b', Object::Dict(_)) => {}
                    // An object that is given entries is some kind of dict, and may hold the weights.
                    (b's' | b'u', object @ Object::Inert { .. }) if added.len().is_multiple_of(2) => {
                        *object = Object::Dict(added)
                    }
                    (b'a' | b'e' | b'b' | 0x90, Object::Inert { .. }) => {}
                    _ => return Err(damaged()),
                }
            }
            _ => bail!("it is damaged, or not a binary pickle of plain data (opcode {opcode:#04x})"),
        }
        Ok(())
    }

    fn call(&mut self) -> Result<Object<'a>> {
        let arguments = self.pop()?;
        let function = self.pop()?;
        if let Object::Inert { module, name } = self.objects[function as usize] {
            return Ok(Object::Inert { module, name });
        }
        let function = Value::new(&self.objects, function).global().ok_or_else(damaged)?;
        if function != Global::OrderedDict {
            return Ok(Object::Call { function, arguments, state: None });
        }
        // Python 2 passes the entries as a list of pairs. Python 3 sets them afterwards.
        let listed = Value::new(&self.objects, arguments).item(0);
        let mut pairs = Vec::new();
        for pair in listed.and_then(Value::items).into_iter().flatten() {
            let [key, value] = pair.unpack().ok_or_else(damaged)?;
            pairs.extend([key.id(), value.id()]);
        }
        self.spend(pairs.len())?;
        Ok(Object::Dict(pairs))
    }

    fn text(&self, id: Id) -> Result<&'a str> {
        match self.objects[id as usize] {
            Object::Text(bytes) if bytes.len() <= 4096 => str::from_utf8(bytes).map_err(|_| damaged()),
            _ => Err(damaged()),
        }
    }

    fn spend(&mut self, steps: usize) -> Result<()> {
        self.steps += steps;
        ensure!(self.steps <= MAX_STEPS, too_many());
        Ok(())
    }

    fn depth_around(&self, children: &[Id]) -> Result<u8> {
        let depth = children.iter().map(|&child| self.depths[child as usize] + 1).max().unwrap_or(0);
        ensure!(depth <= MAX_DEPTH, too_deep());
        Ok(depth)
    }

    fn top(&self) -> Result<Id> {
        self.stack.last().copied().ok_or_else(damaged)
    }

    fn pop(&mut self) -> Result<Id> {
        self.stack.pop().ok_or_else(damaged)
    }

    fn pop_many(&mut self, count: usize) -> Result<Vec<Id>> {
        let start = self.stack.len().checked_sub(count).ok_or_else(damaged)?;
        Ok(self.stack.drain(start..).collect())
    }

    fn pop_to_mark(&mut self) -> Result<Vec<Id>> {
        let count = self.marks.pop().and_then(|mark| self.stack.len().checked_sub(mark));
        self.pop_many(count.ok_or_else(damaged)?)
    }

    fn take(&mut self, count: usize) -> Result<&'a [u8]> {
        self.rest.split_off(..count).context("the pickle is cut short")
    }

    fn fixed<const N: usize>(&mut self) -> Result<[u8; N]> {
        Ok(self.take(N)?.try_into()?)
    }

    fn unsigned(&mut self, width: usize) -> Result<usize> {
        let value = self.take(width)?.iter().rev().fold(0, |value, &byte| value << 8 | u64::from(byte));
        Ok(value.try_into()?)
    }

    /// Bytes that follow their count, which is `width` bytes wide.
    fn counted(&mut self, width: usize) -> Result<&'a [u8]> {
        let count = self.unsigned(width)?;
        self.take(count)
    }

    fn line(&mut self) -> Result<&'a str> {
        let end = self.rest.iter().take(256).position(|&byte| byte == b'\n').ok_or_else(damaged)?;
        str::from_utf8(&self.take(end + 1)?[..end]).map_err(|_| damaged())
    }
}

fn global<'a>(module: &'a str, name: &'a str) -> Object<'a> {
    Global::find(module, name).map_or(Object::Inert { module, name }, Object::Global)
}

/// A little-endian two's complement number. Only the states of random generators have over 128 bits.
fn long(bytes: &[u8]) -> Object<'static> {
    let mut wide = [if bytes.last().is_some_and(|&top| top >= 0x80) { 0xff } else { 0 }; 16];
    let Some(low) = wide.get_mut(..bytes.len()) else {
        return Object::Inert { module: "builtins", name: "int" };
    };
    low.copy_from_slice(bytes);
    Object::Int(i128::from_le_bytes(wide))
}

#[cfg(test)]
mod tests {
    use super::*;

    /// A CIFAR-10 batch of two three-byte images, with the opcodes that Python 2 writes.
    const BATCH: &[u8] = b"\x80\x02}q\x01(U\x06labelsq\x02]q\x03(K\x06J\xff\xff\xff\xffeU\x04dataq\x04\
        cnumpy.core.multiarray\n_reconstruct\nq\x05cnumpy\nndarray\nq\x06K\x00\x85U\x01b\x87Rq\x07\
        (K\x01K\x02K\x03\x86cnumpy\ndtype\nq\x08U\x02u1K\x00K\x01\x87Rq\x09\
        (K\x03U\x01|NNNJ\xff\xff\xff\xffJ\xff\xff\xff\xffK\x00tb\x89U\x06abcdeftbu.";

    fn refusal(bytes: &[u8]) -> String {
        Pickle::parse(bytes).err().expect("a refusal").to_string()
    }

    #[test]
    fn a_python_2_batch_gives_its_labels_and_array() {
        let pickle = Pickle::parse(BATCH).unwrap();
        let labels: Vec<_> = pickle.root().get("labels").unwrap().items().unwrap().map(Value::int).collect();
        assert_eq!(labels, [Some(6), Some(-1)]);
        let array = pickle.root().get("data").unwrap().array().unwrap();
        assert_eq!((array.shape, array.dtype, array.is_fortran), (vec![2, 3], "u1", false));
        assert_eq!((&*array.data, pickle.length), (&b"abcdef"[..], BATCH.len()));
    }

    #[test]
    fn a_function_off_the_list_is_refused_by_name() {
        assert!(refusal(b"\x80\x02cmath\nsqrt\nK\x04\x85R.").contains("math.sqrt"));
        assert!(refusal(b"\x80\x04\x8c\x04math\x8c\x04sqrt\x93.").contains("math.sqrt"));
    }

    #[test]
    fn objects_that_are_not_needed_are_passed_over() {
        // `{"args": Namespace(lr=1), "tags": {1}, "step": 7}`
        let bytes = b"\x80\x04}(\x8c\x04args\x8c\x08argparse\x8c\x09Namespace\x93)\x81}\x8c\x02lrK\x01sb\
            \x8c\x04tags\x8f(K\x01\x90\x8c\x04stepK\x07u.";
        let pickle = Pickle::parse(bytes).unwrap();
        assert_eq!(pickle.root().get("step").and_then(Value::int), Some(7));
        assert!(pickle.root().get("args").unwrap().get("lr").is_none());
    }

    #[test]
    fn depth_and_size_are_limited() {
        assert!(refusal(&[b"N".as_slice(), &[0x85; 65], b"."].concat()).contains("deeper"));
        assert!(Pickle::parse(&[b"N".as_slice(), &[0x85; 64], b"."].concat()).is_ok());
        assert!(refusal(&[b'('; 65]).contains("deeper"));
        assert!(refusal(&vec![b'N'; MAX_OBJECTS + 1]).contains("limit"));
        assert!(refusal(b"Nr\xff\xff\xff\xff.").contains("limit"));
        assert!(refusal(b"\x8e\xff\xff\xff\xff\xff\xff\xff\x7f").contains("cut short"));
    }

    #[test]
    fn every_truncation_is_refused() {
        assert!((0..BATCH.len()).all(|end| Pickle::parse(&BATCH[..end]).is_err()));
    }
}
