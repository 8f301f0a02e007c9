//! The group protocol, told as scripts and tried at random.

mod random;
mod script;
mod stories;
