//! A simulated balancer's state, and the steps that it can take.

use std::cell::RefCell;
use std::collections::BTreeMap;
use std::rc::Rc;
use std::sync::Arc;

use super::ledger::Visit;
use super::setup::{Errand, Time};
use crate::affinity::rules::{Exchange, Exchanged, Fault, Mark, Progress, Query, Stored, Write};
use crate::affinity::table::{Cut, Slot, Table};
use crate::balance::{Backend, Load, Member};

pub(super) struct Balancer {
    /// `None` between a crash and the next start.
    pub(super) run: Option<u64>,
    pub(super) table: Table<Handle>,
    pub(super) members: BTreeMap<usize, Member>,
    pub(super) paused_until: Time,
    pub(super) skew: Time,
    pub(super) reaches_store: bool,
    pub(super) hears_store: bool,
    pub(super) reaches: Vec<bool>,
    /// The run of the store that it is connected to.
    pub(super) connection: Option<u64>,
    /// When its last call reaches the store. A connection keeps its calls in order.
    pub(super) sent_until: Time,
    pub(super) calls: BTreeMap<u64, Caller>,
    /// Names the timer of the next exchange, unless one is under way.
    pub(super) next_exchange: Option<u64>,
    pub(super) sweep_calls: usize,
    pub(super) requests: BTreeMap<u64, Pending>,
    pub(super) cuts: Rc<RefCell<Vec<u64>>>,
    /// The time of its last step.
    pub(super) ran_at: Time,
}

pub(super) struct Handle(pub(super) u64, pub(super) Rc<RefCell<Vec<u64>>>);

pub(super) enum Step {
    Accept(Errand),
    Route(u64),
    /// An open stream sends a message, or the request ends.
    Continue(u64),
    Exchange(u64),
    Connected(Exchange),
    Reply(u64, Reply),
    Timeout(u64),
    /// A worker that was held up gets to the store's answer.
    Answer(Box<Query>, Waiter, Result<Stored, Fault>),
    Tick,
    Sweep,
    Probed(usize, bool),
    HealthCheck,
    Relist,
    Publish,
}

pub(super) enum Call {
    Write(Write),
    Exchange(Exchange),
    Mark(Mark),
}

pub(super) enum Reply {
    Write(Result<Stored, Fault>),
    Exchange(Result<Exchanged, Fault>),
    Mark(Result<bool, Fault>),
}

pub(super) enum Caller {
    Query(Box<Query>, Waiter),
    Exchange,
    Mark(Mark),
}

#[derive(Clone, Copy)]
pub(super) enum Waiter {
    Request(u64),
    Learner(u32, usize),
    Releaser(u32),
    Sweep,
    Nobody,
}

pub(super) struct Pending {
    pub(super) errand: Errand,
    pub(super) began: Time,
    pub(super) progress: Option<Progress>,
    pub(super) calls: u32,
    pub(super) failed: Vec<Arc<Backend>>,
    pub(super) open: Option<(Visit, Load, Option<Slot<Handle>>)>,
}

impl Cut for Handle {
    fn cut(&self) {
        self.1.borrow_mut().push(self.0);
    }
}
