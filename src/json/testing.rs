//! Random documents, written with random whitespace and escapes.

use proptest::{prelude::*, test_runner::RngSeed};
use serde_json::Value;

pub fn seeded(cases: u32) -> ProptestConfig {
    ProptestConfig {
        cases,
        rng_seed: RngSeed::Fixed(4279),
        failure_persistence: None,
        ..ProptestConfig::default()
    }
}

pub fn any_text() -> impl Strategy<Value = String> {
    r#"[a-c\\"{}\[\],:/ é😀\n]{0,40}"#
}

pub fn any_value() -> impl Strategy<Value = Value> {
    let leaf = prop_oneof![
        Just(Value::Null),
        any::<bool>().prop_map(Value::from),
        any::<i32>().prop_map(Value::from),
        any_text().prop_map(Value::from),
    ];
    leaf.prop_recursive(4, 32, 5, |inner| {
        prop_oneof![
            prop::collection::vec(inner.clone(), 0..5).prop_map(Value::from),
            prop::collection::vec((any_text(), inner), 0..5).prop_map(Value::from_iter),
        ]
    })
}

/// One of the many spellings of `value`. A third of the styles escape nothing needlessly.
pub fn write(value: &Value, style: u64) -> String {
    let mut writer = Writer {
        text: String::new(),
        random: fastrand::Rng::with_seed(style),
        escapes: !style.is_multiple_of(3),
    };
    writer.value(value);
    writer.text
}

struct Writer {
    text: String,
    random: fastrand::Rng,
    escapes: bool,
}

impl Writer {
    fn token(&mut self, token: &str) {
        self.text
            .push_str(["", "", "", " ", "\r\n\t"][self.random.usize(..5)]);
        self.text.push_str(token);
        self.text
            .push_str(["", "", "", " "][self.random.usize(..4)]);
    }

    fn string(&mut self, text: &str) {
        let mut literal = String::from('"');
        for character in text.chars() {
            if self.escapes && self.random.u8(..40) == 0 {
                for unit in character.encode_utf16(&mut [0; 2]) {
                    literal.push_str(&format!("\\u{unit:04x}"));
                }
            } else if self.escapes && character == '/' {
                literal.push_str("\\/");
            } else {
                let quoted = Value::from(character.to_string()).to_string();
                literal.push_str(&quoted[1..quoted.len() - 1]);
            }
        }
        self.token(&(literal + "\""));
    }

    fn value(&mut self, value: &Value) {
        match value {
            Value::String(text) => self.string(text),
            Value::Array(items) => {
                self.token("[");
                for (index, item) in items.iter().enumerate() {
                    self.token(if index > 0 { "," } else { "" });
                    self.value(item);
                }
                self.token("]");
            }
            Value::Object(members) => {
                self.token("{");
                for (index, (key, member)) in members.iter().enumerate() {
                    self.token(if index > 0 { "," } else { "" });
                    self.string(key);
                    self.token(":");
                    self.value(member);
                }
                self.token("}");
            }
            scalar => self.token(&scalar.to_string()),
        }
    }
}
