//! Meowlnir's unbans.

use super::*;

const UNBAN: &str = "fi.mau.meowlnir.unban";

fn unban(list: &List, kind: &str, entity: &str) -> String {
    let content = json!({ "entity": entity, "recommendation": UNBAN });
    list.put(&format!("m.policy.rule.{kind}"), &unique("unban"), content)
}

#[test]
fn an_unban_lifts_its_own_lists_bans_until_it_ends() {
    let (list, other, name) = (List::new(), List::new(), unique("globbed"));
    let [spared, blocked] = ["a", "b"]
        .map(|end| json!({ "room_alias_name": format!("{name}{end}") }))
        .map(|request| home().user().create_room(request));
    let spared_by_id = format!("!{name}:x.example");
    list.ban("user", "@bot*:*");
    list.ban("user", "@botnet:partner.org");
    list.ban("server", "*.dyn.example");
    list.ban("room", &format!("#{name}*:*"));
    list.ban("room", &spared_by_id);
    other.ban("user", "@bottle*:*");
    let botanist = unban(&list, "user", "@botanist:x.example");
    unban(&list, "user", "@*:*.org");
    unban(&list, "user", "@guest:bad.dyn.example");
    unban(&list, "server", "good.dyn.example");
    unban(&list, "room", &spared);
    unban(&list, "room", &spared_by_id);
    let hashed =
        json!({ "hashes": { "sha256": sha256("@both:x.example") }, "recommendation": UNBAN });
    list.put("m.policy.rule.user", "hashed", hashed);
    let sidecar = home().another(&(list.table("block_rooms = true") + &other.table("")));
    wait_for_rules(&sidecar, 6);

    for (sender, is_listed) in [
        ("@bot1:x.example", true),
        ("@botanist:x.example", false),
        ("@both:x.example", false),
        ("@bot1:partner.org", false),
        ("@botnet:partner.org", true),
        ("@bottle:partner.org", true),
        ("@a:good.dyn.example", false),
        ("@bot1:good.dyn.example", true),
        ("@guest:bad.dyn.example", true),
    ] {
        assert_eq!(refuses(&sidecar, sender), is_listed, "{sender}");
        let found = sidecar.run(&["policy", "match", sender]);
        assert_eq!(found["listed"], is_listed, "{sender}");
    }
    until("the block", || home().synapse.is_blocked(&blocked));
    for room in [&spared, &spared_by_id] {
        assert_eq!(status_of(&sidecar, room), "unbanned");
        assert!(!home().synapse.is_blocked(room));
    }
    let status = list.status(&sidecar);
    let counts = ["unban_rules", "other_recommendations", "set_aside_count"];
    assert_eq!(counts.map(|key| status[key].clone()), [7, 0, 0]);

    list.redact(&botanist);
    until("the ban to apply", || {
        refuses(&sidecar, "@botanist:x.example")
    });
    unban(&list, "room", &blocked);
    until("the block to end", || !home().synapse.is_blocked(&blocked));
}
