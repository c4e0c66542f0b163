//! The storage classes by which PyTorch's files name their number types.

use crate::io::array::Element;

const CLASSES: [(Element, &str); 10] = [
    (Element::F64, "DoubleStorage"),
    (Element::F32, "FloatStorage"),
    (Element::F16, "HalfStorage"),
    (Element::BF16, "BFloat16Storage"),
    (Element::I64, "LongStorage"),
    (Element::I32, "IntStorage"),
    (Element::I16, "ShortStorage"),
    (Element::I8, "CharStorage"),
    (Element::U8, "ByteStorage"),
    (Element::BOOL, "BoolStorage"),
];

pub fn element_of(class: &str) -> Option<Element> {
    CLASSES.iter().find(|&&(_, name)| name == class).map(|&(element, _)| element)
}

pub fn class_of(element: Element) -> &'static str {
    let class = CLASSES.iter().find(|&&(known, _)| known == element);
    class.expect("only types that PyTorch has are written").1
}
