//! Drives the simulator through its exported C functions.

mod capture;
mod counters;
mod gpu;
mod instructions;
mod strictness;
mod triton;
