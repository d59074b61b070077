//! Tokens that never leave the node's process, by which its own services attach.

use std::{
    collections::HashMap,
    sync::{Arc, Mutex, MutexGuard, PoisonError},
};

use trunkline_switch::Identity;

#[derive(Clone, Default)]
pub(crate) struct Passes(Arc<Mutex<HashMap<String, Identity>>>);

/// It is good until it is dropped.
pub(crate) struct Pass {
    pub(crate) token: String,
    passes: Passes,
}

impl Passes {
    fn all(&self) -> MutexGuard<'_, HashMap<String, Identity>> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }

    pub(crate) fn issue(&self, identity: Identity) -> Pass {
        let token = format!("tln1-{}", uuid::Uuid::new_v4().simple());
        self.all().insert(token.clone(), identity);
        Pass { token, passes: self.clone() }
    }

    pub(crate) fn identify(&self, token: &str) -> Option<Identity> {
        self.all().get(token).cloned()
    }
}

impl Drop for Pass {
    fn drop(&mut self) {
        self.passes.all().remove(&self.token);
    }
}
