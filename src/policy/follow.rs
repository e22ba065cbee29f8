//! Runs the tasks that read the configured lists and make their blocks, in one process at a time.

use std::{collections::BTreeMap, sync::Arc, time::Duration};

use tokio::time::{sleep, timeout};
use tokio_util::task::AbortOnDropHandle;

use super::{
    Policy, audit_actor,
    blocks::BlockMaker,
    inbox::{Changes, Inbox},
    reader::Reader,
    settings::Settings,
    stored::StaffRecord,
    watch::{Inboxes, watch_lists},
};
use crate::{homeserver::Homeserver, matrix::Result, store::Job};

/// The kind and the ID of a job that never finishes. The replica that holds it does the following.
const JOB: &str = "follow_policy_lists";
const STAFF_INTERVAL: Duration = Duration::from_secs(60);
const RETRY: Duration = Duration::from_secs(5);

type Task = AbortOnDropHandle<()>;

fn spawn(work: impl Future<Output = ()> + Send + 'static) -> Task {
    AbortOnDropHandle::new(tokio::spawn(work))
}

/// The tasks for the lists. They end when this is dropped.
struct Followers {
    policy: Arc<Policy>,
    /// A client of their own, so that a large list cannot use up the memory for guards' lookups.
    homeserver: Arc<Homeserver>,
    inboxes: Arc<Inboxes>,
    readers: BTreeMap<String, Task>,
    watcher: Option<Task>,
    /// Whether a write to the store may have been cut off, so that memory lacks it.
    needs_reread: bool,
}

impl Followers {
    async fn stop_readers_of_removed_lists(&mut self, settings: &Settings) {
        for (name, reader) in std::mem::take(&mut self.readers) {
            if settings.list(&name).is_some() {
                self.readers.insert(name, reader);
                continue;
            }
            self.inboxes.lock().remove(&name);
            reader.abort();
            let _ = reader.await;
            self.needs_reread = true;
        }
    }

    fn start_readers_of_new_lists(&mut self, settings: &Settings) {
        for list in &settings.lists {
            if self.readers.contains_key(list.name()) {
                continue;
            }
            let (name, inbox) = (list.name(), Arc::<Inbox>::default());
            // A new watcher asks for the first read itself, when it is ready.
            if self.watcher.is_some() {
                inbox.add(Changes::whole());
            }
            self.inboxes.lock().insert(name.to_owned(), inbox.clone());
            let reader = Reader::new(self.policy.clone(), self.homeserver.clone(), name, inbox);
            self.readers.insert(name.to_owned(), spawn(reader.run()));
        }
        if self.readers.is_empty() {
            self.watcher = None;
        } else if self.watcher.is_none() {
            let watcher = watch_lists(self.homeserver.clone(), self.inboxes.clone());
            self.watcher = Some(spawn(watcher));
        }
    }

    /// Has the lists that have a problem tried again at once, since a reload may have mended it.
    fn retry_failing_lists(&self) {
        for (name, inbox) in self.inboxes.lock().iter() {
            if self.policy.stored.list(name).problem.is_some() {
                inbox.add(Changes::whole());
            }
        }
    }

    /// Brings the tasks and the store in line with the settings.
    async fn apply_settings(&mut self) -> Result<()> {
        let policy = self.policy.clone();
        let settings = policy.settings();
        self.stop_readers_of_removed_lists(&settings).await;
        if self.needs_reread {
            policy.stored.reread().await?;
            self.needs_reread = false;
        }
        self.start_readers_of_new_lists(&settings);
        for (name, _) in policy.stored.lists.entries() {
            if settings.list(&name).is_none() {
                let (store, actor) = (&policy.context.store, audit_actor(&name));
                store.audit(&actor, "policy.unfollow", &name).await?;
                policy.stored.remove(&name).await?;
            }
        }
        Ok(())
    }
}

impl Policy {
    /// Asks Synapse who its admins are, and stores the answer.
    pub(super) async fn read_staff(&self, homeserver: &Homeserver) -> Result<()> {
        let service = self.context.homeserver.service_account().await?;
        let staff = StaffRecord {
            service_account: service.user().to_owned(),
            admins: homeserver.server_admins().await?,
        };
        self.stored.put_staff(staff).await
    }

    /// Whether there is a list to follow, or anything left of one.
    fn has_work(&self) -> bool {
        !self.settings().lists.is_empty()
            || !self.stored.lists.is_empty()
            || !self.context.room_blocks.get().list_blocks().is_empty()
    }

    /// Starts the following when there is first a list. Without one, nothing runs.
    pub(super) async fn follow_lists(self: Arc<Self>) {
        let mut reloads = self.context.reloads();
        while !self.has_work() {
            let _ = reloads.changed().await;
        }
        let store = self.context.store.clone();
        if !store.has_replicas() {
            return self.run_followers().await;
        }
        while store.enqueue(JOB, JOB, &()).await.is_err() {
            sleep(RETRY).await;
        }
        store.work(JOB, 1, move |_: Job<()>| {
            let policy = self.clone();
            async move {
                policy.run_followers().await;
                Ok(())
            }
        });
    }

    /// Follows the lists until this future is dropped.
    async fn run_followers(self: Arc<Self>) {
        let homeserver = Arc::new(self.context.homeserver.for_upkeep());
        homeserver.wait_as_long_as_clients_do();
        let _blocks = spawn(BlockMaker::new(self.clone(), homeserver.clone()).run());
        let mut reloads = self.context.reloads();
        let mut followers = Followers {
            policy: self.clone(),
            homeserver: homeserver.clone(),
            inboxes: Arc::default(),
            readers: BTreeMap::new(),
            watcher: None,
            // This replica may have held the job before, and lost it.
            needs_reread: self.context.store.has_replicas(),
        };
        loop {
            let mut pause = STAFF_INTERVAL;
            if let Err(error) = followers.apply_settings().await {
                tracing::warn!(%error, "a change of the policy lists in the settings must wait");
                pause = RETRY;
            }
            if timeout(pause, reloads.changed()).await.is_ok() {
                followers.retry_failing_lists();
            } else if !followers.readers.is_empty()
                && let Ok(Err(error)) = timeout(RETRY, self.read_staff(&homeserver)).await
            {
                tracing::debug!(%error, "the stored list of admins stays");
            }
        }
    }
}
