//! The stand-in's admin API: users and their locks.

use super::*;

fn failure(status: u16, title: &str) -> (u16, Value) {
    (status, json!({ "errors": [{ "title": title }] }))
}

fn resource(name: &str, account: &Account) -> Value {
    let locked_at = account.is_locked.then_some("2026-01-01T00:00:00Z");
    let attributes = json!({ "username": name, "admin": account.can_request_admin, "locked_at": locked_at, "deactivated_at": null });
    json!({ "type": "user", "id": account.id, "attributes": attributes })
}

impl State {
    pub(super) fn admin_api(
        &mut self,
        path: &str,
        query: &HashMap<String, String>,
        request: &Message,
    ) -> (u16, Value) {
        let Some(route) = path.strip_prefix("/api/admin/v1/") else {
            return (404, Value::Null);
        };
        let Some(token) = self.valid_token(bearer(request)) else {
            return failure(401, "Unknown access token");
        };
        if !self.sessions[token.session].scope.contains(MAS_ADMIN_SCOPE) {
            return failure(401, "Missing urn:mas:admin scope");
        }
        let is_post = request.line.starts_with("POST");
        match route.split('/').collect::<Vec<_>>()[..] {
            ["users"] => (200, self.page_of_users(query)),
            ["users", "by-username", name] => {
                let name = percent_encoding::percent_decode_str(name).decode_utf8_lossy();
                match self.accounts.get(&*name) {
                    Some(account) => (200, json!({ "data": resource(&name, account) })),
                    None => failure(404, "User not found"),
                }
            }
            ["users", id, change @ ("lock" | "unlock")] if is_post => {
                let mut accounts = self.accounts.iter_mut();
                let Some((name, account)) = accounts.find(|(_, account)| account.id == id) else {
                    return failure(404, "User not found");
                };
                account.is_locked = change == "lock";
                (200, json!({ "data": resource(name, account) }))
            }
            _ => (404, Value::Null),
        }
    }

    fn page_of_users(&self, query: &HashMap<String, String>) -> Value {
        let size = query.get("page[first]").map_or(10, |n| n.parse().unwrap());
        let mut users = Vec::from_iter(&self.accounts);
        users.retain(|(_, account)| {
            let (admin, after) = (query.get("filter[admin]"), query.get("page[after]"));
            admin.is_none_or(|wanted| *wanted == account.can_request_admin.to_string())
                && after.is_none_or(|after| account.id > *after)
        });
        users.sort_by_key(|(_, account)| &account.id);
        let page = users.iter().take(size);
        let data: Vec<_> = page.map(|(name, it)| resource(name, it)).collect();
        json!({ "data": data, "meta": { "count": users.len() } })
    }
}
