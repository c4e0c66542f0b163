//! Reference.
pub fn open() -> crate::runtime::Device {
    unreachable!()
}
