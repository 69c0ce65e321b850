//! `max_in_flight`: each backend's places, and the requests that queue for one.
//!
//! A place that is given up passes straight to the first request that can use it. So a backend
//! never has a free place while a request queues for it, and no newcomer can go ahead.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use parking_lot::Mutex;
use tokio::sync::oneshot;

use super::Backend;

/// One pool's queue, over all workers. Its lock also guards each backend's `places`.
#[derive(Default)]
pub(crate) struct Queue(Mutex<Line>);

#[derive(Default)]
struct Line {
    waiters: BTreeMap<Sequence, Waiter>,
    next: Sequence,
}

/// The order of arrival. A request that has to queue again keeps its own.
pub(crate) type Sequence = u64;

struct Waiter {
    wants: Vec<Arc<Backend>>,
    max: u32,
    call: oneshot::Sender<Place>,
}

impl Queue {
    /// A free place on `backend`, if it has fewer than `max` taken.
    pub(crate) fn take(self: &Arc<Self>, backend: &Arc<Backend>, max: u32) -> Option<Place> {
        self.take_in(&mut self.0.lock(), backend, max)
    }

    /// Queues for a place on any of `wants`.
    pub(crate) fn join(
        self: &Arc<Self>,
        wants: Vec<Arc<Backend>>,
        max: u32,
        turn: Option<Sequence>,
    ) -> Ticket {
        let (call, called) = oneshot::channel();
        let mut line = self.0.lock();
        line.next += 1;
        let turn = turn.unwrap_or(line.next);
        let free = (wants.iter()).find_map(|backend| self.take_in(&mut line, backend, max));
        match free {
            // The receiver is at hand, so this cannot fail and drop the place under the lock.
            Some(place) => drop(call.send(place)),
            None => drop(line.waiters.insert(turn, Waiter { wants, max, call })),
        }
        Ticket {
            queue: self.clone(),
            turn,
            called,
        }
    }

    fn take_in(self: &Arc<Self>, _: &mut Line, backend: &Arc<Backend>, max: u32) -> Option<Place> {
        (backend.places.load(Relaxed) < max).then(|| {
            backend.places.fetch_add(1, Relaxed);
            Place(Some((self.clone(), backend.clone())))
        })
    }
}

/// A request in the queue. Dropping it leaves the queue, and passes on any place that has come.
pub(crate) struct Ticket {
    queue: Arc<Queue>,
    pub(crate) turn: Sequence,
    called: oneshot::Receiver<Place>,
}

impl Ticket {
    pub(crate) async fn place(&mut self) -> Option<Place> {
        (&mut self.called).await.ok()
    }
}

impl Drop for Ticket {
    fn drop(&mut self) {
        self.queue.0.lock().waiters.remove(&self.turn);
    }
}

/// The right to have one request open on a backend.
pub(crate) struct Place(Option<(Arc<Queue>, Arc<Backend>)>);

impl Place {
    pub(crate) fn backend(&self) -> Option<&Arc<Backend>> {
        self.0.as_ref().map(|(_, backend)| backend)
    }
}

impl Drop for Place {
    fn drop(&mut self) {
        while let Some((queue, backend)) = self.0.take() {
            let mut line = queue.0.lock();
            // After a reload has lowered the limit, places are given up until it holds.
            let taken = backend.places.load(Relaxed);
            let first = line.waiters.iter().find(|(_, waiter)| {
                taken <= waiter.max && waiter.wants.iter().any(|it| Arc::ptr_eq(it, &backend))
            });
            let first = first.map(|(&turn, _)| turn);
            let Some(waiter) = first.and_then(|turn| line.waiters.remove(&turn)) else {
                backend.places.fetch_sub(1, Relaxed);
                return;
            };
            drop(line);
            if let Err(mut unwanted) = waiter.call.send(Self(Some((queue, backend)))) {
                self.0 = unwanted.0.take();
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::config::Address;

    #[test]
    fn places_stay_within_the_limit_and_go_to_the_first_that_wants_them() {
        const MAX: u32 = 2;
        let backends =
            ["a", "b", "c"].map(|name| Backend::new(name, &Address::new(name, 1), &Arc::default()));
        let (queue, mut random) = (Arc::<Queue>::default(), fastrand::Rng::with_seed(3));
        let (mut held, mut queued) = (Vec::<Place>::new(), Vec::<(Ticket, Vec<_>)>::new());
        let mut handed_over = 0;
        for _ in 0..5000 {
            match random.u8(..5) {
                0 | 1 => {
                    let wants = backends.iter().filter(|_| random.bool()).cloned();
                    let wants: Vec<_> = wants.collect();
                    let mut ticket = queue.join(wants.clone(), MAX, None);
                    match ticket.called.try_recv() {
                        Ok(place) => held.push(place),
                        Err(_) => queued.push((ticket, wants)),
                    }
                }
                2 if !queued.is_empty() => drop(queued.remove(random.usize(..queued.len()))),
                3 if !held.is_empty() => {
                    let freed = held.swap_remove(random.usize(..held.len()));
                    let is_freed = |it: &Arc<Backend>| Arc::ptr_eq(it, freed.backend().unwrap());
                    let first = queued.iter().position(|(_, it)| it.iter().any(is_freed));
                    drop(freed);
                    if let Some(first) = first {
                        held.push(queued.remove(first).0.called.try_recv().unwrap());
                        handed_over += 1;
                    }
                }
                _ => {}
            }
            let taken = backends.each_ref().map(|it| it.places.load(Relaxed));
            assert!(taken.iter().all(|&taken| taken <= MAX));
            assert_eq!(taken.iter().sum::<u32>() as usize, held.len());
            assert_eq!(queue.0.lock().waiters.len(), queued.len());
        }
        assert!(handed_over > 100);
    }
}
