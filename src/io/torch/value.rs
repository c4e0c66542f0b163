//! The objects of a parsed pickle, and the functions that one may name.

use std::borrow::Cow;

use super::storage;
use crate::io::array::Element;

pub(super) type Id = u32;

/// The functions whose calls are understood: what tensors, NumPy arrays and state dicts are made with.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Global {
    OrderedDict,
    /// How protocol 2 spells bytes: as Latin-1 text, or as `bytes()` for none.
    Encode,
    EmptyBytes,
    Tensor,
    Parameter,
    Size,
    Storage(Element),
    NumpyScalar,
    NumpyDtype,
    NumpyArrayClass,
    NumpyArray,
    NumpyBuffer,
    /// A storage, as the bytes of a PyTorch file of its own.
    StorageBytes,
    ModuleDict,
    /// EDM's description of an object: its class's name and source, and its state.
    PersistentObject,
}

impl Global {
    pub(super) fn find(module: &str, name: &str) -> Option<Self> {
        if let ("torch", Some(element)) = (module, storage::element_of(name)) {
            return Some(Self::Storage(element));
        }
        Some(match (module, name) {
            ("collections", "OrderedDict") => Self::OrderedDict,
            ("_codecs", "encode") => Self::Encode,
            ("__builtin__" | "builtins", "bytes") => Self::EmptyBytes,
            ("torch._utils", "_rebuild_tensor" | "_rebuild_tensor_v2") => Self::Tensor,
            ("torch._utils", "_rebuild_parameter") => Self::Parameter,
            ("torch.storage", "_load_from_bytes") => Self::StorageBytes,
            ("torch.nn.modules.container", "ModuleDict") => Self::ModuleDict,
            ("torch_utils.persistence", "_reconstruct_persistent_obj") => Self::PersistentObject,
            ("torch", "Size") => Self::Size,
            ("numpy", "dtype") => Self::NumpyDtype,
            ("numpy", "ndarray") => Self::NumpyArrayClass,
            ("numpy.core.multiarray" | "numpy._core.multiarray", "scalar") => Self::NumpyScalar,
            ("numpy.core.multiarray" | "numpy._core.multiarray", "_reconstruct") => Self::NumpyArray,
            ("numpy.core.numeric" | "numpy._core.numeric", "_frombuffer") => Self::NumpyBuffer,
            _ => return None,
        })
    }
}

pub(super) enum Object<'a> {
    None,
    /// Booleans too.
    Int(i128),
    Float(f64),
    Bytes(&'a [u8]),
    /// UTF-8, not yet checked.
    Text(&'a [u8]),
    /// Tuples too.
    List(Vec<Id>),
    /// Keys and values by turns.
    Dict(Vec<Id>),
    Global(Global),
    Call {
        function: Global,
        arguments: Id,
        state: Option<Id>,
    },
    /// A reference to data outside the pickle.
    Persistent(Id),
    /// Any other class or function, or whatever calling it would give. Only its name is kept.
    Inert {
        module: &'a str,
        name: &'a str,
    },
}

impl Object<'_> {
    pub(super) fn children(&self) -> &[Id] {
        match self {
            Self::List(ids) | Self::Dict(ids) => ids,
            Self::Call { arguments: id, .. } | Self::Persistent(id) => std::slice::from_ref(id),
            _ => &[],
        }
    }
}

/// A NumPy array or scalar of numbers. `data` has exactly the size that `shape` and `dtype` give.
pub struct NumpyArray<'a> {
    pub shape: Vec<usize>,
    /// The kind and the width in bytes, such as `u1` or `f8`.
    pub dtype: &'a str,
    pub is_big_endian: bool,
    pub is_fortran: bool,
    pub data: Cow<'a, [u8]>,
}

/// One object. Each accessor gives `None` for an object of another kind.
#[derive(Clone, Copy)]
pub struct Value<'a> {
    objects: &'a [Object<'a>],
    id: Id,
}

impl<'a> Value<'a> {
    pub(super) fn new(objects: &'a [Object<'a>], id: Id) -> Self {
        Self { objects, id }
    }

    pub(super) fn id(self) -> Id {
        self.id
    }

    fn object(self) -> &'a Object<'a> {
        &self.objects[self.id as usize]
    }

    fn at(self, id: Id) -> Self {
        Self { id, ..self }
    }

    pub(super) fn is_none(self) -> bool {
        matches!(self.object(), Object::None)
    }

    /// An integer, Python's or NumPy's.
    pub fn int(self) -> Option<i64> {
        match self.object() {
            Object::Int(value) => (*value).try_into().ok(),
            _ => self.number().filter(|number| number.fract() == 0.0).map(|number| number as i64),
        }
    }

    pub fn index(self) -> Option<usize> {
        self.int()?.try_into().ok()
    }

    /// Any number, Python's or NumPy's.
    pub fn number(self) -> Option<f64> {
        match self.object() {
            Object::Int(value) => Some(*value as f64),
            Object::Float(value) => Some(*value),
            Object::Call { function: Global::NumpyScalar, .. } => {
                let scalar = self.array()?;
                Element::of_numpy(scalar.dtype)
                    .map(|element| element.with_big_endian(scalar.is_big_endian).value(&scalar.data))
            }
            _ => None,
        }
    }

    pub(super) fn string(self) -> Option<&'a [u8]> {
        match self.object() {
            Object::Bytes(bytes) | Object::Text(bytes) => Some(bytes),
            _ => None,
        }
    }

    /// A name: a string, Python 2's or 3's, of at most 4 KiB.
    pub fn text(self) -> Option<&'a str> {
        str::from_utf8(self.string().filter(|bytes| bytes.len() <= 4096)?).ok()
    }

    /// A string of at most 4 MiB.
    pub fn long_text(self) -> Option<&'a str> {
        str::from_utf8(self.string().filter(|bytes| bytes.len() <= 4 << 20)?).ok()
    }

    fn bytes(self) -> Option<Cow<'a, [u8]>> {
        match self.object() {
            Object::Bytes(bytes) => Some(Cow::Borrowed(bytes)),
            Object::Call { function: Global::EmptyBytes, .. } => Some(Cow::Borrowed(&[])),
            _ => {
                let latin = str::from_utf8(self.arguments(Global::Encode)?.item(0)?.string()?).ok()?;
                latin.chars().map(|letter| u8::try_from(letter).ok()).collect()
            }
        }
    }

    /// The items of a list or a tuple.
    pub fn items(self) -> Option<impl ExactSizeIterator<Item = Self>> {
        let Object::List(ids) = self.object() else { return None };
        Some(ids.iter().map(move |&id| self.at(id)))
    }

    pub fn item(self, index: usize) -> Option<Self> {
        self.items()?.nth(index)
    }

    /// The first `N` items.
    pub(super) fn unpack<const N: usize>(self) -> Option<[Self; N]> {
        let Object::List(ids) = self.object() else { return None };
        Some(ids.first_chunk()?.map(|id| self.at(id)))
    }

    /// A shape or its strides.
    pub(super) fn extents(self) -> Option<Vec<usize>> {
        let items = self.arguments(Global::Size).map_or(Some(self), |size| size.item(0))?.items()?;
        (items.len() <= 32).then(|| items.map(Self::index).collect())?
    }

    /// A dict's keys and values, in order.
    pub fn entries(self) -> Option<impl Iterator<Item = (Self, Self)>> {
        let Object::Dict(ids) = self.object() else { return None };
        Some(ids.as_chunks().0.iter().map(move |&[key, value]| (self.at(key), self.at(value))))
    }

    /// A dict's value for a key that is text or bytes.
    pub fn get(self, key: &str) -> Option<Self> {
        self.entries()?
            .filter(|(name, _)| name.string() == Some(key.as_bytes()))
            .last()
            .map(|(_, value)| value)
    }

    pub fn is_tensor(self) -> bool {
        self.arguments(Global::Tensor).or(self.arguments(Global::Parameter)).is_some()
    }

    pub(super) fn global(self) -> Option<Global> {
        let Object::Global(global) = self.object() else { return None };
        Some(*global)
    }

    /// The arguments, if this is a call of `wanted`.
    pub(super) fn arguments(self, wanted: Global) -> Option<Self> {
        let Object::Call { function, arguments, .. } = self.object() else { return None };
        (*function == wanted).then(|| self.at(*arguments))
    }

    pub(super) fn state(self) -> Option<Self> {
        let Object::Call { state, .. } = self.object() else { return None };
        state.map(|id| self.at(id))
    }

    pub(super) fn persistent(self) -> Option<Self> {
        let Object::Persistent(id) = self.object() else { return None };
        Some(self.at(*id))
    }

    pub fn array(self) -> Option<NumpyArray<'a>> {
        let (shape, dtype, is_fortran, data) = if let Some(arguments) = self.arguments(Global::NumpyScalar) {
            let [dtype, data] = arguments.unpack()?;
            // Many scalars can share one long string, which must not be decoded for each.
            data.arguments(Global::Encode).map_or(Some(""), |encoded| encoded.item(0)?.text())?;
            (Vec::new(), dtype, false, data)
        } else if let Some(arguments) = self.arguments(Global::NumpyBuffer) {
            let [data, dtype, shape, order] = arguments.unpack()?;
            (shape.extents()?, dtype, order.text()? == "F", data)
        } else {
            let [_version, shape, dtype, is_fortran, data] =
                self.arguments(Global::NumpyArray).and(self.state())?.unpack()?;
            (shape.extents()?, dtype, is_fortran.int()? != 0, data)
        };
        let is_big_endian = dtype.state()?.item(1)?.text()? == ">";
        let dtype = dtype.arguments(Global::NumpyDtype)?.item(0)?.text()?;
        let data = data.bytes()?;
        let width: usize =
            dtype.strip_prefix(['b', 'i', 'u', 'f'])?.parse().ok().filter(|&width| width > 0)?;
        let bytes = shape.iter().try_fold(width, |bytes, &extent| bytes.checked_mul(extent))?;
        (bytes == data.len()).then_some(NumpyArray { shape, dtype, is_big_endian, is_fortran, data })
    }
}
