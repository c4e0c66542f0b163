//! Fields, and the arrays that they live in.
//!
//! A plan is replayed only if it names the same arrays as before. So arrays are handed out in order, and at the
//! end of each step the fields that somebody still holds move to the front. Every step then finds its inputs
//! in the same places, and a field stays valid for as long as it is held.

use std::sync::{Arc, Mutex, PoisonError, Weak};

use crate::runtime::{Array, Device, Shape};

/// A batch of images on the device. Its values never change, and it may be kept from one step to the next.
#[derive(Clone)]
pub struct Field(Arc<Mutex<Array>>);

impl Field {
    pub(super) fn new(array: Array) -> Self {
        Self(Arc::new(Mutex::new(array)))
    }

    /// Where the values are until the step ends.
    pub(super) fn array(&self) -> Array {
        self.0.lock().unwrap_or_else(PoisonError::into_inner).clone()
    }

    pub(super) fn is(&self, other: &Self) -> bool {
        Arc::ptr_eq(&self.0, &other.0)
    }
}

/// A copy that must be queued, because a field has moved.
pub struct Move {
    pub from: Array,
    pub to: Array,
}

struct Slot {
    array: Array,
    occupant: Weak<Mutex<Array>>,
}

impl Slot {
    fn new(device: &Device, shape: Shape) -> Self {
        Self { array: Array::zeros(device, shape), occupant: Weak::new() }
    }

    fn occupant(&self) -> Option<Field> {
        self.occupant.upgrade().map(Field)
    }

    fn take_in(&mut self, field: &Field) -> Move {
        self.occupant = Arc::downgrade(&field.0);
        let mut home = field.0.lock().unwrap_or_else(PoisonError::into_inner);
        Move { from: std::mem::replace(&mut home, self.array.clone()), to: self.array.clone() }
    }
}

/// The arrays of one shape of batch.
pub struct Pool {
    device: Device,
    /// The sampler's state has a place of its own, so that a step's last op can write it there directly.
    state: Slot,
    slots: Vec<Slot>,
    used: usize,
}

impl Pool {
    pub fn new(device: &Device, shape: Shape) -> Self {
        Self { device: device.clone(), state: Slot::new(device, shape), slots: Vec::new(), used: 0 }
    }

    /// A field that is yet to be written.
    pub fn field(&mut self) -> Field {
        let slot = self.next_slot();
        let field = Field::new(slot.array.clone());
        slot.occupant = Arc::downgrade(&field.0);
        field
    }

    fn next_slot(&mut self) -> &mut Slot {
        if self.used == self.slots.len() {
            self.slots.push(Slot::new(&self.device, self.state.array.shape()));
        }
        self.used += 1;
        &mut self.slots[self.used - 1]
    }

    /// Makes `x` the state. The state before it moves out first, if it is still held.
    pub fn make_state(&mut self, x: &Field) -> Vec<Move> {
        let mut moves = Vec::new();
        match self.state.occupant() {
            Some(state) if state.is(x) => return moves,
            Some(state) => moves.push(self.next_slot().take_in(&state)),
            None => (),
        }
        for slot in self.slots.iter_mut().filter(|slot| slot.occupant().is_some_and(|field| field.is(x))) {
            slot.occupant = Weak::new();
        }
        moves.push(self.state.take_in(x));
        moves
    }

    /// Frees the arrays of the fields that were dropped. The others keep their order, so each moves only to a
    /// place that is free by then.
    pub fn compact(&mut self) -> Vec<Move> {
        let mut moves = Vec::new();
        let used = std::mem::take(&mut self.used);
        for index in 0..used {
            let Some(field) = self.slots[index].occupant() else { continue };
            if index != self.used {
                self.slots[index].occupant = Weak::new();
                moves.push(self.slots[self.used].take_in(&field));
            }
            self.used += 1;
        }
        moves
    }

    /// Frees the arrays after the last field that is held. Unlike [`compact`](Self::compact), it moves nothing.
    pub fn trim(&mut self) {
        let last_held = self.slots[..self.used].iter().rposition(|slot| slot.occupant().is_some());
        self.used = last_held.map_or(0, |index| index + 1);
    }
}
