//! A PTX interpreter that stands in for the CUDA driver library.
