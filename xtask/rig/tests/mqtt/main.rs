//! Rounds through a real Mosquitto and `ringsum bridge`. `Federation::finish` fails unless the sum is
//! exact for the roster.

mod board;
mod broker;
mod meddler;
