//! How the engine recognises the files that it wrote, so that a result saved among the data never becomes data.

/// The keyword and the text of the `tEXt` chunk in every PNG that the engine writes.
pub const PNG_KEYWORD: &str = "Software";
pub const PNG_TEXT: &str = "score-engine";

/// How the dictionary in the header of every `.npy` that the engine writes ends. NumPy puts one space before the
/// brace. The format allows no further key, and every reader takes further spaces.
pub const NPY_HEADER_END: &str = "),   }";

/// Both marks lie this near the start of a file.
const REACH: usize = 256;

/// Whether the PNG, `.npy` or `.npz` file that `head` starts is one of the engine's outputs.
pub fn is_marked(head: &[u8]) -> bool {
    let holds = |mark: &[u8]| head[..head.len().min(REACH)].windows(mark.len()).any(|bytes| bytes == mark);
    match head {
        [0x89, b'P', b'N', b'G', ..] => holds(format!("tEXt{PNG_KEYWORD}\0{PNG_TEXT}").as_bytes()),
        // An `.npz` stores its first array uncompressed, right after the array's name.
        [0x93, b'N', b'U', b'M', ..] | [b'P', b'K', ..] => holds(NPY_HEADER_END.as_bytes()),
        _ => false,
    }
}
