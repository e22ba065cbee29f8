//! Whether the system lets the sidecar hold as many waiting polls as `limits.connections` allows.

use http::Method;
use rlimit::Resource;

use super::{Diagnosis, Good, Warning, listeners};
use crate::{
    config::Config,
    wire::{Origin, source_choices},
};

/// The open files that the store, the listeners and idle connections to Synapse may need.
const SPARE_FILES: u64 = 1024;
const PORT_RANGE: &str = "/proc/sys/net/ipv4/ip_local_port_range";

/// Adds a finding for open files, and one for ports where Synapse is reached by TCP.
pub async fn check(config: &Config, diagnosis: &mut Diagnosis) {
    let wanted = config.limits.connections as u64;
    let (whose, files) = match open_files_of_server(config).await {
        Some(files) => ("the sidecar", files),
        None => ("this command", Resource::NOFILE.get_hard().unwrap_or(0)),
    };
    // A poll takes one file towards its client, and one towards Synapse.
    let polls = files.saturating_sub(SPARE_FILES) / 2;
    let detail = format!("{whose} may open {files} files, enough for {polls} waiting polls");
    let finding = if polls >= wanted {
        Good(detail)
    } else {
        Warning(
            format!("{detail}, and `limits.connections` is {wanted}"),
            "raise the limit, as with `LimitNOFILE`, to twice the setting and 1024 more; or lower the setting",
        )
    };
    diagnosis.add("open files", finding);

    let Some(ports) = ports_towards_synapse(config).await else {
        return;
    };
    let detail = format!("there are local ports for {ports} waiting polls");
    let finding = if ports >= wanted {
        Good(detail)
    } else {
        Warning(
            format!("{detail}, and `limits.connections` is {wanted}"),
            "give `homeserver.source_addresses` more addresses, widen net.ipv4.ip_local_port_range, or lower the setting",
        )
    };
    diagnosis.add("ports", finding);
}

/// The running server's own limit, which a service manager may have set apart from this shell's.
async fn open_files_of_server(config: &Config) -> Option<u64> {
    let client = listeners::client(config.internal.as_ref()?, config);
    let reply = client.probe(Method::GET, "/healthz").await.ok()?;
    reply.body["max_open_files"].as_u64()
}

/// It is `None` for a Unix socket, which takes no port, and where the system does not say.
async fn ports_towards_synapse(config: &Config) -> Option<u64> {
    let Origin::Tcp { host, port, .. } = &config.homeserver.url else {
        return None;
    };
    let range = std::fs::read_to_string(PORT_RANGE).ok()?;
    let mut bounds = range.split_whitespace().map(str::parse::<u64>);
    let (lowest, highest) = (bounds.next()?.ok()?, bounds.next()?.ok()?);
    let servers = tokio::net::lookup_host((host.as_str(), *port)).await.ok()?;
    let configured = &config.homeserver.source_addresses;
    let sources = servers.map(|server| source_choices(configured, server.ip()).len());
    Some((highest + 1).checked_sub(lowest)? * sources.max()? as u64)
}
