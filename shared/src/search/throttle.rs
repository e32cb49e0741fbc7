//! Adapts the number of bulk requests in flight: up while latency holds, down when it rises or on
//! 429. Pure.

use std::time::Duration;

use tokio::sync::watch;

use crate::settings::Bulk;

pub(super) struct Throttle(watch::Sender<Window>);

pub(super) struct Slot<'a>(&'a Throttle);

struct Window {
    in_flight: usize,
    limit: f64,
    cap: f64,
    full_request: usize,
    /// The lowest recent seconds per byte.
    baseline: f64,
}

impl Throttle {
    pub fn new(settings: &Bulk) -> Self {
        Self(watch::Sender::new(Window::new(settings)))
    }

    pub async fn slot(&self) -> Slot<'_> {
        let mut changes = self.0.subscribe();
        while !self.0.send_if_modified(Window::admit) {
            let _ = changes.changed().await;
        }
        Slot(self)
    }

    pub fn answered(&self, bytes: usize, latency: Duration, was_rejected: bool) {
        self.0
            .send_modify(|window| window.adapt(bytes, latency, was_rejected));
    }
}

impl Drop for Slot<'_> {
    fn drop(&mut self) {
        self.0.0.send_modify(|window| window.in_flight -= 1);
    }
}

impl Window {
    fn new(settings: &Bulk) -> Self {
        let cap = settings.max_in_flight as f64;
        Self {
            in_flight: 0,
            limit: cap.min(2.0),
            cap,
            full_request: settings.request_bytes,
            baseline: f64::INFINITY,
        }
    }

    fn admit(&mut self) -> bool {
        let has_room = self.in_flight < self.limit as usize;
        self.in_flight += usize::from(has_room);
        has_room
    }

    fn adapt(&mut self, bytes: usize, latency: Duration, was_rejected: bool) {
        let before = self.limit as usize;
        if was_rejected {
            self.limit /= 2.0;
        } else if bytes >= self.full_request / 4 {
            // The baseline drifts up, so that one lucky request does not hold the window down for
            // good.
            let cost = latency.as_secs_f64() / bytes as f64;
            self.baseline = cost.min(self.baseline * 1.02);
            match cost / self.baseline {
                ..1.6 => self.limit += 1.0 / self.limit,
                2.5.. => self.limit -= 1.0 / self.limit,
                _ => {}
            }
        }
        self.limit = self.limit.clamp(1.0, self.cap);
        if self.limit as usize != before {
            tracing::debug!(
                in_flight = self.limit as usize,
                "the limit on bulk requests has moved"
            );
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn it_opens_while_latency_holds_and_closes_when_it_rises_or_on_rejection() {
        let mut window = Window::new(&Bulk {
            request_bytes: 1000,
            max_in_flight: 6,
        });
        let mut answer = |times, millis, was_rejected| {
            (0..times)
                .for_each(|_| window.adapt(1000, Duration::from_millis(millis), was_rejected));
            window.limit as usize
        };
        assert_eq!(answer(40, 100, false), 6);
        assert_eq!(answer(10, 500, false), 4);
        assert_eq!(answer(1, 100, true), 2);
        assert_eq!(answer(9, 100, true), 1);
    }
}
