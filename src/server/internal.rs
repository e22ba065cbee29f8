//! The internal listener: health, readiness, metrics and what features serve there.

use std::{sync::Arc, time::Duration};

use http::{HeaderValue, Method, StatusCode, header};
use serde_json::json;
use tokio::time::timeout;

use crate::{
    matrix::{Error, Result},
    metrics,
    pipeline::Pipeline,
    wire::{self, Request, Response},
};

const PATIENCE: Duration = Duration::from_secs(2);

/// Answers one request to the internal listener.
pub async fn handle(pipeline: Arc<Pipeline>, request: Box<Request>) -> Result<Response> {
    match (request.method(), request.uri().path()) {
        (&Method::GET | &Method::HEAD, "/healthz") => Ok(liveness()),
        (&Method::GET | &Method::HEAD, "/readyz") => Ok(readiness(&pipeline).await),
        (&Method::GET, "/metrics") => Ok(scrape(&pipeline).await),
        _ => answer_by_feature(&pipeline, request).await,
    }
}

async fn answer_by_feature(pipeline: &Pipeline, request: Box<Request>) -> Result<Response> {
    let mut call = pipeline.context.homeserver.call(request);
    for feature in pipeline.features.iter() {
        if let Some(response) = feature.clone().answer_internal(&mut call).await? {
            return Ok(response);
        }
    }
    Err(Error::unrecognized(StatusCode::NOT_FOUND))
}

fn liveness() -> Response {
    let max_open_files = rlimit::Resource::NOFILE.get_soft().ok();
    wire::ok(&json!({ "alive": true, "max_open_files": max_open_files }))
}

/// Ordinary traffic flows without the store, so a replica stays ready while that is away.
async fn readiness(pipeline: &Pipeline) -> Response {
    let (reachable, store) = tokio::join!(
        timeout(PATIENCE, pipeline.context.homeserver.check_reachable()),
        pipeline.context.store.takes_writes()
    );
    let homeserver = matches!(reachable, Ok(Ok(())));
    let status = if homeserver {
        StatusCode::OK
    } else {
        StatusCode::SERVICE_UNAVAILABLE
    };
    wire::reply(status, &json!({ "homeserver": homeserver, "store": store }))
}

async fn scrape(pipeline: &Pipeline) -> Response {
    let (context, gauges) = (&pipeline.context, &pipeline.context.metrics);
    let (jobs, takes_writes) = tokio::join!(
        timeout(PATIENCE, context.store.unfinished_jobs()),
        context.store.takes_writes()
    );
    let jobs = jobs.ok().and_then(Result::ok);
    gauges.store_up.set((jobs.is_some() && takes_writes).into());
    for feature in pipeline.features.iter() {
        for (kind, count) in feature.record_counts() {
            metrics::set(&gauges.records, kind, count);
        }
        let Some(jobs) = &jobs else { continue };
        for kind in feature.job_kinds() {
            let (count, starts) = jobs
                .iter()
                .find(|row| row.0 == *kind)
                .map_or((0, 0), |row| (row.1, row.2));
            metrics::set(&gauges.jobs, kind, count);
            metrics::set(&gauges.job_starts, kind, starts);
        }
    }
    metrics::set(
        &gauges.buffered_bytes,
        "requests",
        context.homeserver.requests.used(),
    );
    metrics::set(
        &gauges.buffered_bytes,
        "replies",
        context.homeserver.replies.used(),
    );

    let mut response = Response::new(gauges.render().into());
    let format =
        HeaderValue::from_static("application/openmetrics-text; version=1.0.0; charset=utf-8");
    response.headers_mut().insert(header::CONTENT_TYPE, format);
    response
}
