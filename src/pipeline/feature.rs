//! The trait that a feature implements. The pipeline knows features through this alone.
//!
//! Each method does nothing by default, so a feature implements only those that it needs.
//! `docs/architecture.md` has a chart of a request's phases, and the methods that run in each.
//!
//! A reply is *inspected* if its endpoint can return rooms or events, as `/sync` does. The pipeline
//! reads such a reply whole, searches it for what the features ask for, and lets them edit it. Its
//! request goes through `prepare`, and every other request through `answer`.

use std::{any::Any, sync::Arc};

use async_trait::async_trait;
use http::StatusCode;
use ruma_common::{OwnedRoomId, RoomId};

use crate::{
    config::{FeatureSettings, Section},
    context::Context,
    diagnosis::Diagnosis,
    endpoint::{Endpoint, Route},
    homeserver::{Call, Viewer},
    matrix::Result,
    rewrite::{Edits, Found, IdFilter, Reply, Shape, UnlistedUsers},
    wire::{Request, Response},
};

/// One feature. In every phase, features take their turns in the order of the list in `app.rs`.
/// An error from a phase of a request ends that request, and becomes its reply.
#[async_trait]
pub trait Feature: Any + Send + Sync {
    /// Reads the feature's tables of the configuration file, at the start and at each reload. What
    /// it adds to `settings` is later returned by `Context::settings`.
    fn read_settings(_file: &Section, _settings: &mut FeatureSettings)
    where
        Self: Sized,
    {
    }

    /// Makes the feature, for the server or for a command. It must start no work of its own here.
    fn new(context: &Arc<Context>) -> Arc<Self>
    where
        Self: Sized;

    /// The routes that the feature adds to Synapse's. Their requests reach `answer` with the action
    /// `Action::Added`. The pipeline answers preflights and wrong methods.
    fn routes() -> &'static [Route]
    where
        Self: Sized,
    {
        &[]
    }

    /// The flags that it adds to `unstable_features` in `/versions`.
    fn flags(&self) -> Vec<&'static str> {
        Vec::new()
    }

    /// The capabilities that it shows to server admins, each as a name and its JSON value.
    fn admin_capabilities(&self) -> Vec<(&'static str, &'static str)> {
        Vec::new()
    }

    /// Says whether the feature takes part in a request's `admit`, `guard`, `answer` and `prepare`
    /// phases. The methods for the reply run whatever this says. It runs for every request, so it
    /// must be quick and do no I/O.
    fn concern(&self, _endpoint: &Endpoint, _request: &Request) -> Concern {
        Concern::None
    }

    /// Delays or refuses a request before anything has been looked up for it. The request's `room`
    /// is not set yet.
    async fn admit(&self, _request: &mut ClientRequest<'_>) -> Result<()> {
        Ok(())
    }

    /// Refuses a request, by returning an error. Every feature's guard runs before any answer.
    async fn guard(&self, _request: &mut ClientRequest<'_>) -> Result<()> {
        Ok(())
    }

    /// Answers a request, or forwards it itself to see the outcome. The first feature to do so ends
    /// the request. It does not run for requests whose reply is inspected.
    async fn answer<'a>(self: Arc<Self>, request: ClientRequest<'a>) -> Result<Outcome<'a>> {
        Ok(Outcome::Continue(request))
    }

    /// Changes or refuses a request whose reply will be inspected, just before it is forwarded.
    async fn prepare(&self, _inspection: &Inspection, _call: &mut Call) -> Result<()> {
        Ok(())
    }

    /// Runs when Synapse answers with a status other than 200 and the reply would have been
    /// inspected. A response that it returns replaces Synapse's, and is inspected if it is a 200.
    async fn replace_failure(
        &self,
        _inspection: &Inspection,
        _status: StatusCode,
    ) -> Option<Response> {
        None
    }

    /// Says whether `complete_reply` is to run for a reply of this shape.
    fn completes(&self, _shape: Shape) -> bool {
        false
    }

    /// Adds to a reply before it is searched, so that all features edit the additions too.
    async fn complete_reply(&self, _inspection: &Inspection, _reply: &mut Reply) -> Result<()> {
        Ok(())
    }

    /// The fixed strings that every inspected reply is searched for. A room or event that contains
    /// one is passed to `edit_reply`. Each is the end of a JSON string, of at least three bytes and
    /// the closing quote, and should be rare in ordinary replies.
    fn search_strings() -> &'static [&'static str]
    where
        Self: Sized,
    {
        &[]
    }

    /// Says what else a reply is to be searched for. It runs for every inspected reply.
    fn search(&self, _shape: Shape) -> Search<'_> {
        Search::default()
    }

    /// Says whether the room or event that contains this ID is to be passed to `edit_reply`. It
    /// runs for each room, event or user ID in the reply, if `search` has asked for that kind.
    fn is_wanted(&self, _id: &str) -> bool {
        false
    }

    /// Adds edits to a reply in which the search has found something, for this or any feature.
    async fn edit_reply(
        self: Arc<Self>,
        _reply: &SearchedReply<'_>,
        _edits: &mut Edits,
    ) -> Result<()> {
        Ok(())
    }

    /// Answers a request to the private listener that `[internal]` configures. `None` means that
    /// the request is not for this feature.
    async fn answer_internal(self: Arc<Self>, _call: &mut Call) -> Result<Option<Response>> {
        Ok(None)
    }

    /// Starts the feature's jobs and other background work. It runs once, in the server alone.
    fn start(self: Arc<Self>) {}

    /// Drops old records. The server runs it at its start and then each hour. A step that fails
    /// must not keep the later ones from running.
    async fn tidy(&self) -> Result<()> {
        Ok(())
    }

    /// The kinds of durable job that it runs, for the `jobs` metrics.
    fn job_kinds(&self) -> &'static [&'static str] {
        &[]
    }

    /// How many records of each kind it holds in memory, for the `records` metric.
    fn record_counts(&self) -> Vec<(&'static str, usize)> {
        Vec::new()
    }

    /// Adds its checks to `astrocyte doctor`, once Synapse and the store are known to work.
    async fn diagnose(&self, _diagnosis: &mut Diagnosis) {}
}

/// How much a feature has to do with a request.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Concern {
    None,
    TakesPart,
    /// It takes part, and the request runs to its end even if the client disconnects.
    MustSeeEnd,
}

impl Concern {
    /// `TakesPart` if the condition holds, and else `None`.
    pub fn when(condition: bool) -> Self {
        if condition {
            Self::TakesPart
        } else {
            Self::None
        }
    }
}

/// A request from a client or another server, on its way through the phases.
pub struct ClientRequest<'a> {
    pub endpoint: &'a Endpoint,
    /// The HTTP request. Its body can be read, and the request still be forwarded.
    pub call: Call,
    /// The room that the request is about, with any alias resolved.
    pub room: Option<OwnedRoomId>,
    pub attachments: &'a mut Attachments,
}

/// Values that a feature carries from one phase of a request to a later one, found by their type.
/// They are dropped once Synapse has replied.
#[derive(Default)]
pub struct Attachments(Vec<Box<dyn Any + Send + Sync>>);

impl Attachments {
    /// Keeps a value until the request has been answered.
    pub fn attach(&mut self, value: impl Any + Send + Sync) {
        self.0.push(Box::new(value));
    }

    /// Takes back the value of this type, if there is one.
    pub fn detach<T: Any>(&mut self) -> Option<T> {
        let index = self.0.iter().position(|value| value.is::<T>())?;
        self.0
            .swap_remove(index)
            .downcast()
            .ok()
            .map(|value| *value)
    }
}

/// What a feature's `answer` has done with a request.
pub enum Outcome<'a> {
    Answered(Response),
    /// The request goes on to the next feature, and after the last to Synapse.
    Continue(ClientRequest<'a>),
}

/// What the features know of a request while they inspect its reply. The request itself has gone to
/// Synapse by then.
pub struct Inspection {
    /// The kind of reply, which says where its rooms and events are.
    pub shape: Shape,
    /// The caller's credentials and query parameters.
    pub viewer: Viewer,
    /// Whether the reply goes to a client, and not to another server.
    pub is_for_client: bool,
    pub(super) room: Option<OwnedRoomId>,
}

impl Inspection {
    /// The room that the request named.
    pub fn room(&self) -> Option<&RoomId> {
        self.room.as_deref()
    }
}

/// What a feature wants a reply searched for, beside its `search_strings`.
#[derive(Clone, Copy, Default)]
pub struct Search<'a> {
    pub room_ids: bool,
    pub event_ids: bool,
    /// A filter that has every event ID for which `is_wanted` holds. It saves most calls to that.
    pub event_filter: Option<&'a IdFilter>,
    /// The IDs of senders. Users who are only named in an event are passed over.
    pub user_ids: bool,
    /// Senders for whom `is_wanted` does not hold. It saves most calls to that.
    pub unlisted_users: Option<&'a UnlistedUsers>,
    /// Events whose `m.mentions` lists more users than this.
    pub mentions_over: Option<usize>,
    /// Whether `edit_reply` is to run even if nothing is found.
    pub edits_regardless: bool,
}

/// A reply, and the rooms and events in it that the search has found.
pub struct SearchedReply<'a> {
    pub inspection: &'a Inspection,
    pub body: &'a [u8],
    pub found: Found<'a>,
}
