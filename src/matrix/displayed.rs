//! The texts in an event's content that a client would display. A sender chooses each of them
//! apart, so `body` says nothing of the others.

use std::collections::VecDeque;

use serde_json::Value;

use super::visible_html::visible_text;

/// The members that clients display, at any depth, with what to call each. The first come first.
const DISPLAYED: [(&str, &str); 19] = [
    ("body", "Text"),
    ("formatted_body", "Formatted text"),
    ("filename", "File name"),
    ("name", "Name"),
    ("topic", "Topic"),
    ("displayname", "Display name"),
    ("reason", "Reason"),
    ("key", "Reaction"),
    ("alias", "Address"),
    ("title", "Title"),
    ("description", "Description"),
    ("og:title", "Title of a link"),
    ("og:description", "Description of a link"),
    ("geo_uri", "Place"),
    ("external_url", "Link"),
    ("m.text", "Text"),
    ("m.html", "Formatted text"),
    ("org.matrix.msc1767.text", "Text"),
    ("org.matrix.msc1767.html", "Formatted text"),
];

/// One text, and what a client takes it for.
#[derive(Debug, PartialEq)]
pub struct DisplayedText {
    pub label: &'static str,
    /// Whether it is in the new content of an edit.
    pub is_in_edit: bool,
    /// For HTML, the words and the addresses in it.
    pub text: String,
}

/// Whether HTML has only bare tags for formatting. Clients differ in what they show of anything else,
/// such as a comment that is not well formed, or a quotation in what is no reply.
fn is_plain_html(html: &str) -> bool {
    const TAGS: [&str; 14] = [
        "p",
        "br",
        "b",
        "i",
        "u",
        "em",
        "strong",
        "del",
        "code",
        "pre",
        "blockquote",
        "ul",
        "ol",
        "li",
    ];
    html.split('<').skip(1).all(|rest| {
        let tag = rest
            .split_once('>')
            .map(|(tag, _)| tag.trim_matches(['/', ' ']));
        tag.is_some_and(|tag| TAGS.contains(&tag))
    })
}

/// Every distinct text, from the outside in. So nothing that is nested can push a text down.
pub fn displayed_texts(content: &Value) -> Vec<DisplayedText> {
    let (mut texts, mut seen) = (Vec::new(), foldhash::HashSet::default());
    let mut queue = VecDeque::from([(content, false)]);
    while let Some((value, is_in_edit)) = queue.pop_front() {
        for (key, label) in DISPLAYED {
            let Some(text) = value[key].as_str() else {
                continue;
            };
            let is_html = label == "Formatted text" || value["mimetype"] == "text/html";
            let mut add = |label, text: &str| {
                if !text.trim().is_empty() && seen.insert(text.to_owned()) {
                    let text = text.to_owned();
                    texts.push(DisplayedText {
                        label,
                        is_in_edit,
                        text,
                    });
                }
            };
            if !is_html {
                add(label, text);
                continue;
            }
            add(label, visible_text(text).trim());
            if !is_plain_html(text) {
                add("Its HTML", text);
            }
        }
        for (key, member) in value.as_object().into_iter().flatten() {
            match key.as_str() {
                "m.new_content" => queue.push_front((member, true)),
                _ => queue.push_back((member, is_in_edit)),
            }
        }
        queue.extend(
            value
                .as_array()
                .into_iter()
                .flatten()
                .map(|item| (item, is_in_edit)),
        );
    }
    texts
}

/// All displayed texts as one, for a line in a conversation. Each after the first has its label.
pub fn displayed_text(content: &Value) -> Option<String> {
    let mut texts = displayed_texts(content).into_iter();
    let mut whole = texts.next()?.text;
    for DisplayedText { label, text, .. } in texts {
        whole += &format!("\n\n{label}: {text}");
    }
    Some(whole)
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    #[test]
    fn texts_are_found_once_wherever_they_are_and_filler_comes_last() {
        let content = json!({
            "a": [{ "body": "filler" }, 1, "x", { "body": "filler" }],
            "body": "hello",
            "formatted_body": "<b>&#97;buse</b>",
            "m.new_content": { "body": "edited", "formatted_body": "<i>edited</i>" },
            "m.poll": { "question": { "m.text": [{ "body": "<p>why</p>", "mimetype": "text/html" }] } },
        });
        let texts = displayed_texts(&content);
        let texts = Vec::from_iter(texts.iter().map(|it| (it.text.as_str(), it.is_in_edit)));
        let expected = [
            ("hello", false),
            ("abuse", false),
            ("edited", true),
            ("filler", false),
            ("why", false),
        ];
        assert_eq!(texts, expected);

        for html in [
            "<!-- --!>abuse",
            "<mx-reply>abuse</mx-reply>hello",
            "<b title='>abuse",
            "<img title=abuse>",
        ] {
            let text = displayed_text(&json!({ "body": "hello", "formatted_body": html }));
            assert!(text.unwrap().contains("abuse"), "{html}");
        }
    }
}
