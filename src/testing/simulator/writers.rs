//! Writers that must stop: one that another has overtaken, and one that has panicked.

use std::panic::resume_unwind;
use std::sync::Arc;

use parking_lot::Mutex;

use super::ensure;
use super::process::Process;
use super::run::Run;
use super::world::{Event, Killed, survive};
use crate::fs::Filesystem;
use crate::store::{Need, Store};
use crate::testing::model::{Driver, Operation};

impl Run {
    /// Another machine mounts the volume, perhaps in the middle of a commit of this one.
    pub fn second_writer(&mut self) {
        self.world.lock().coming.take_if(|(_, event)| matches!(event, Event::Kill));
        self.edit();
        self.begin("commit");
        let old = self.client.lock().filesystem();
        let rival = Process::new(&self.world);
        let env = rival.env.clone();
        let sites = rival.sites(&self.given);
        let options = self.options.clone();
        let opened = Arc::new(Mutex::new(None));
        let slot = opened.clone();
        let open = move || {
            slot.lock().get_or_insert_with(|| Filesystem::open(&env, &sites, &options));
        };
        self.world.lock().meanwhile = Some(Box::new(open.clone()));
        let acknowledged = old.store().sync().is_ok() && old.store().is_writer();
        self.world.lock().meanwhile = None;
        if opened.lock().is_some() {
            self.world.count("a mount during another's commit");
        }
        open();
        if acknowledged {
            let mut client = self.client.lock();
            let length = client.allowed.len();
            client.acknowledge(length);
        }
        let mut left_behind = self.client.lock().model.clone();
        let _old_process = self.process.take();
        let opened = opened.lock().take().unwrap();
        // A mount that is not the writer shows the state of its moment, which the old writer may leave behind.
        let opened = match opened {
            Ok(new) if !new.store().is_writer() && !self.budget.must_write() => {
                return self.unmount();
            }
            opened => opened,
        };
        self.begin("mount");
        if self.take_over(rival, opened).is_none() {
            return self.unmount();
        }
        // The new writer's sweep takes the old fence away.
        if self.dice.one_in(2) {
            self.sync("upkeep", Store::settle);
        }
        self.begin("overtaken writer");
        let snapshot = Operation::CreateSnapshot("of the overtaken writer".into());
        // Its commit is refused, but may reach the nodes, where a rewind can find it.
        if left_behind.apply(&snapshot).is_ok() {
            self.client.lock().past.push(left_behind);
        }
        let _whatever_it_says = old.store().upkeep_step(true);
        let refusal = Driver::new(old.clone()).apply(&snapshot);
        ensure!(refusal.is_err(), "two writers commit at once");
        self.judge(false, refusal);
        self.edit();
        self.sync("commit", Store::sync);
        self.begin("overtaken writer");
        let _whatever_it_says = old.store().settle();
        ensure!(old.store().checkpoint().is_err(), "it becomes the writer again");
        let _whatever_it_says = old.close();
        self.world.count("an overtaken writer stops");
        self.check_all();
        // What it has left in an older folder is swept once that is listed again.
        self.store().survey();
    }

    pub fn panic(&mut self) {
        self.begin("panic");
        let store = self.store();
        survive(|| {
            let mut edit = store.edit(Need::default());
            edit.record(b"half of a change");
            resume_unwind(Box::new(Killed))
        });
        ensure!(self.judge(false, store.sync()).is_none(), "a commit follows a panic");
        ensure!(store.settle().is_err() && store.close().is_err(), "a commit follows a panic");
        self.unmount();
    }
}
