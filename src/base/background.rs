//! Work that runs by itself. A *task* does one short step at a time, and says when it wants to run
//! again. It neither loops nor sleeps, so a test can run it on any clock and without a thread.

use std::io;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::thread::{Builder, JoinHandle};
use std::time::Duration;

use super::runtime::{Bell, Runtime};

/// When a task runs again.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Next {
    /// Not before this has passed.
    pub pause: Duration,
    /// Then as soon as its bell has rung, or after this much more.
    pub sleep: Duration,
}

impl Next {
    pub const NOW: Self = Self::after(Duration::ZERO);
    pub const WHEN_RUNG: Self = Self { pause: Duration::ZERO, sleep: Duration::MAX };

    pub const fn after(pause: Duration) -> Self {
        Self { pause, sleep: Duration::ZERO }
    }
}

/// What a task waits on between its steps.
pub struct Alarm {
    runtime: Arc<dyn Runtime>,
    /// Several tasks may share it. Each ring then wakes one.
    wakeup: Arc<Bell>,
    stop: Bell,
    is_stopping: Arc<AtomicBool>,
}

impl Alarm {
    pub fn new(runtime: Arc<dyn Runtime>, wakeup: Arc<Bell>, is_stopping: Arc<AtomicBool>) -> Self {
        Self { runtime, wakeup, stop: Bell::default(), is_stopping }
    }

    /// Runs `task` on this thread, and tells it the time, until `end` or until it is to stop.
    pub fn run_until(&self, end: Duration, mut task: impl FnMut(Duration) -> Next) {
        let goes_on = || !self.is_stopping.load(Ordering::Relaxed) && self.runtime.now() < end;
        while goes_on() {
            let Next { pause, sleep } = task(self.runtime.now());
            for (bell, time) in [(&self.stop, pause), (&*self.wakeup, sleep)] {
                if !time.is_zero() && goes_on() {
                    self.runtime.sleep(bell, end.min(self.runtime.now().saturating_add(time)));
                }
            }
        }
    }
}

/// Tasks, each on a thread of its own. Dropping it ends them, and waits for the steps that are
/// under way.
pub struct Background {
    pub runtime: Arc<dyn Runtime>,
    is_stopping: Arc<AtomicBool>,
    threads: Vec<(Arc<Alarm>, Option<JoinHandle<()>>)>,
}

impl Background {
    /// `is_stopping` is set while it ends, so that a long step can cut itself short.
    pub fn new(runtime: Arc<dyn Runtime>, is_stopping: Arc<AtomicBool>) -> Self {
        Self { runtime, is_stopping, threads: Vec::new() }
    }

    /// The first step is at once.
    pub fn spawn(
        &mut self,
        name: &str,
        wakeup: Arc<Bell>,
        task: impl FnMut(Duration) -> Next + Send + 'static,
    ) -> io::Result<()> {
        let alarm = Arc::new(Alarm::new(self.runtime.clone(), wakeup, self.is_stopping.clone()));
        let own = alarm.clone();
        let thread = Builder::new().name(name.into()).spawn(move || {
            own.run_until(Duration::MAX, task);
            // For the next task that shares it.
            own.wakeup.ring();
        })?;
        self.threads.push((alarm, Some(thread)));
        Ok(())
    }

    /// A task without a bell, which begins after `first`, and returns the pause before its next step.
    pub fn every(
        &mut self,
        name: &str,
        first: Duration,
        mut task: impl FnMut(Duration) -> Duration + Send + 'static,
    ) -> io::Result<()> {
        let mut first = Some(first);
        self.spawn(name, Arc::default(), move |now| {
            Next::after(first.take().unwrap_or_else(|| task(now)))
        })
    }

    /// Ending will not wait for its tasks.
    pub fn detach(&mut self) {
        self.threads.iter_mut().for_each(|(_, thread)| *thread = None);
    }
}

impl Drop for Background {
    fn drop(&mut self) {
        self.is_stopping.store(true, Ordering::Relaxed);
        for (alarm, _) in &self.threads {
            alarm.stop.ring();
            alarm.wakeup.ring();
        }
        if let Some(threads) = self.threads.drain(..).map(|it| it.1).collect::<Option<Vec<_>>>() {
            // A panic in one has been logged.
            threads.into_iter().for_each(|thread| drop(thread.join()));
            self.is_stopping.store(false, Ordering::Relaxed);
        }
    }
}

#[cfg(test)]
mod tests {
    use std::sync::mpsc;

    use super::*;
    use crate::base::threads::Threads;
    use crate::testing::fuzzing::memory::Immediate;

    #[test]
    fn a_ring_ends_a_sleep_and_no_pause() {
        let (wakeup, hours) =
            (Arc::new(Bell::default()), |count: u64| Duration::from_secs(3600 * count));
        let alarm = Alarm::new(Arc::new(Immediate::default()), wakeup.clone(), Arc::default());
        let mut steps = Vec::new();
        alarm.run_until(hours(24), |now| {
            steps.push(now.as_secs() / 3600);
            if steps.len() == 2 {
                wakeup.ring();
            }
            Next { pause: hours(1), sleep: hours(9) }
        });
        assert_eq!(steps, [0, 10, 11, 21]);
    }

    #[test]
    fn dropping_it_ends_tasks_that_pause_and_tasks_that_share_a_bell() {
        let mut background = Background::new(Arc::new(Threads::default()), Arc::default());
        let (wakeup, (sender, steps)) = (Arc::new(Bell::default()), mpsc::channel());
        for next in [Next::WHEN_RUNG, Next::WHEN_RUNG, Next::WHEN_RUNG, Next::after(Duration::MAX)]
        {
            let sender = sender.clone();
            let task = move |_| sender.send(()).map(|()| next).unwrap();
            background.spawn("test", wakeup.clone(), task).unwrap();
            steps.recv().unwrap();
        }
        drop((sender, background));
        assert_eq!(steps.try_recv(), Err(mpsc::TryRecvError::Disconnected));
    }
}
