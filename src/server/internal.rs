//! The internal listener: health, readiness, metrics and the push relay.

use std::{sync::Arc, time::Duration};

use http::{HeaderValue, Method, StatusCode, header};
use serde_json::json;
use tokio::time::timeout;

use crate::{
    app::App,
    matrix::{Error, Result},
    metrics,
    suppression::NOTIFY_PATH,
    wire::{self, Request, Response},
};

const PATIENCE: Duration = Duration::from_secs(2);
const JOB_KINDS: [&str; 3] = ["broadcast", "delete_room", "report_room"];

pub async fn handle(app: Arc<App>, request: Box<Request>) -> Result<Response> {
    match (request.method(), request.uri().path()) {
        (&Method::GET | &Method::HEAD, "/healthz") => Ok(wire::ok(&json!({ "alive": true }))),
        (&Method::GET | &Method::HEAD, "/readyz") => Ok(readiness(&app).await),
        (&Method::GET, "/metrics") => Ok(scrape(&app).await),
        (&Method::POST, NOTIFY_PATH) => {
            let relayed = app.suppression.relay(app.context.homeserver.call(request)).await;
            relayed.inspect_err(|error| tracing::warn!(%error, "a push was not relayed"))
        }
        _ => Err(Error::unrecognized(StatusCode::NOT_FOUND)),
    }
}

/// Ordinary traffic flows without the store, so a replica stays ready while that is away.
async fn readiness(app: &App) -> Response {
    let (reachable, store) = tokio::join!(
        timeout(PATIENCE, app.context.homeserver.check_reachable()),
        app.context.store.takes_writes()
    );
    let homeserver = matches!(reachable, Ok(Ok(())));
    let status = if homeserver { StatusCode::OK } else { StatusCode::SERVICE_UNAVAILABLE };
    wire::reply(status, &json!({ "homeserver": homeserver, "store": store }))
}

async fn scrape(app: &App) -> Response {
    let (context, gauges) = (&app.context, &app.context.metrics);
    let (jobs, takes_writes) =
        tokio::join!(timeout(PATIENCE, context.store.unfinished_jobs()), context.store.takes_writes());
    let jobs = jobs.ok().and_then(Result::ok);
    gauges.store_up.set((jobs.is_some() && takes_writes).into());
    for (kind, jobs) in JOB_KINDS.into_iter().filter_map(|kind| Some((kind, jobs.as_ref()?))) {
        let (count, starts) = jobs.iter().find(|row| row.0 == kind).map_or((0, 0), |row| (row.1, row.2));
        metrics::set(&gauges.jobs, kind, count);
        metrics::set(&gauges.job_starts, kind, starts);
    }
    metrics::set(&gauges.records, "notice_rooms", app.notices.count());
    metrics::set(&gauges.records, "blocks", app.blocking.count());
    metrics::set(&gauges.records, "verdicts", app.suppression.count());
    metrics::set(&gauges.records, "report_rooms", app.reports.count());
    metrics::set(&gauges.buffered_bytes, "requests", context.homeserver.requests.used());
    metrics::set(&gauges.buffered_bytes, "replies", context.homeserver.replies.used());

    let mut response = Response::new(gauges.render().into());
    let format = HeaderValue::from_static("application/openmetrics-text; version=1.0.0; charset=utf-8");
    response.headers_mut().insert(header::CONTENT_TYPE, format);
    response
}
