//! Several control planes in one process, talking over loopback.

#[cfg(test)]
mod harness;
#[cfg(test)]
mod membership;
#[cfg(test)]
mod recovery;
#[cfg(test)]
mod service;
