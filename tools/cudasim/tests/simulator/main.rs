//! Drives the simulator through its exported C functions.

mod capture;
mod counters;
mod fragments;
mod gpu;
mod instructions;
mod streams;
mod strictness;
mod triton;
mod warpgroup;
