//! Typed settings and presets.
