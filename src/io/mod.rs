//! Data sets, images and the file formats under them.
