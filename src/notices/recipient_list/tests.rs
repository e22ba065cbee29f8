//! Lists that must be read, and lists that must be refused.

use proptest::prelude::*;

use super::*;

const ACCOUNTS: [&str; 7] = ["ann", "bo", "bo2", "mod", "admin", "account", "7"];

/// The localparts, joined by spaces.
fn read(text: &str, column: Option<&str>) -> Result<String, Vec<Problem>> {
    let directory = Directory {
        server: "x.org".into(),
        active: ACCOUNTS.map(|name| format!("@{name}:x.org")).into(),
    };
    let users = parse(
        text,
        column.map(|column| column.parse().unwrap()).as_ref(),
        &directory,
    )?;
    Ok(Vec::from_iter(users)
        .join(" ")
        .replace('@', "")
        .replace(":x.org", ""))
}

fn bad_lines(text: &str) -> Vec<usize> {
    read(text, None)
        .expect_err(text)
        .into_iter()
        .map(|(line, _)| line)
        .collect()
}

#[test]
fn every_layout_gives_the_same_users() {
    for text in [
        "@ann:x.org\n@bo:x.org",
        "# March\n\n  Ann \nbo\n@bo\n@ann:X.org\n",
        "# \"left out, for now\n#@mod:x.org\n#mod,admin\nann,\nbo,\n",
        "User ID\nann\nbo\n",
        "Name\nann\nbo\n",
        "sep=;\nname;mxid;note\n\"Lee; Ann\";@ann:x.org;\"two\n# \"\"lines\"\"\"\nBo;bo;\n;;\n",
        "Ann Lee\t@ann:x.org\nBo\t@bo:x.org\n",
        "Lee, Ann;@ann:x.org\nBo;@bo:x.org\n",
        "name,handle\nBo,@ann:x.org\nAnn,@bo:x.org\n",
        "user_id,reported_by\nann,@mod:x.org\nbo,@mod:x.org\n",
        "reported_by,user\n@mod:x.org,ann\n@mod:x.org,bo\n",
        "Name,Login\nMod,ann\nAdmin,bo\n",
        "Name,Login,Team\nMod,ann,admin\nAdmin,bo,mod\n",
        "id,username,admin\n7,ann,1\n8,bo,0\n",
        "user_id,username\n1,ann\n2,bo\n",
        "name,displayname\n@ann:x.org,Mod\n@bo:x.org,Admin\n",
        "room,user_id\n#general:x.org,@ann:x.org\n# by hand, on Monday\n\"#other\",bo\n",
        "#general:x.org,@ann:x.org\n#general:x.org,@bo:x.org\n",
        "user_id,type\n@ann:x.org,admin\n@bo:x.org,mod\n",
        "username,Matrix address\nann,@ann:x.org\nbo,@bo:x.org\n",
        "#,user\n1,ann\n2,bo\n",
        "Users to warn,\n\nuser_id,note\nann,5\" disk\n#mod,no\nuser_id,note\nbo\n",
    ] {
        assert_eq!(read(text, None).as_deref(), Ok("ann bo"), "{text:?}");
    }
}

#[test]
fn a_list_with_two_readings_is_refused_until_its_column_is_named() {
    for (text, column, users) in [
        ("ann,user\nbo,admin\n", "1", "ann bo"),
        ("bo,admin\nann,user\n", "1", "ann bo"),
        ("user,ann\nadmin,bo\n", "2", "ann bo"),
        ("ann,@mod:x.org\n", "1", "ann"),
        ("@ann:x.org,@mod:x.org\n", "1", "ann"),
        ("Bo,@bo2:x.org\n", "2", "bo2"),
        ("name,reported_by\nann,@mod:x.org\n", "Name", "ann"),
        ("Name,Kennung\nBo,bo2\n", "kennung", "bo2"),
        ("Name,Kennung\nBo,bo2\n", "Name", "bo"),
        ("id,who\n7,ann\n", "who", "ann"),
        ("user_id,recipient\nmod,ann\n", "recipient", "ann"),
        ("user_id,user_id\nmod,ann\n", "2", "ann"),
        ("user,target\nmod,ann\n", "target", "ann"),
        ("Wer\nann\n", "Wer", "ann"),
        ("account\nann\n", "account", "ann"),
        (
            "name,account\n@ann:x.org,admin\n@bo:x.org,admin\n",
            "name",
            "ann bo",
        ),
        ("id,username\n@bo2:x.org,Bo\n", "id", "bo2"),
        ("id,username\nbo2,bo\n", "id", "bo2"),
        (
            "User name,Matrix address\nBo,@bo2:x.org\n",
            "Matrix address",
            "bo2",
        ),
        (
            "User,Email,Matrix\nbo,b@y.org,@bo2:x.org\n",
            "Matrix",
            "bo2",
        ),
        ("User,Email,Kennung\nbo,b@y.org,bo2\n", "Kennung", "bo2"),
        ("User,Email\nBo,b@y.org\n", "User", "bo"),
    ] {
        assert!(
            read(text, None).expect_err(text)[0].1.contains("--column"),
            "{text:?}"
        );
        assert_eq!(read(text, Some(column)).as_deref(), Ok(users), "{text:?}");
    }
    for (text, column) in [
        ("user\nann\n", "login"),
        ("ann\n", "2"),
        ("a,a\nann,bo\n", "a"),
        ("user_id,mod\nann,bo\n", "2"),
    ] {
        assert!(read(text, Some(column)).is_err(), "{text:?}");
    }
}

#[test]
fn each_bad_line_is_named() {
    for (text, lines) in [
        (
            "ann\n\n\n@bo:other.org\nann@x.org\n# remark\nnobody\nann,bo\n",
            &[4, 5, 7, 8][..],
        ),
        ("\"ann\nbo\n", &[1]),
        ("user,note\nann,\"one\nbo,two\n", &[2]),
        ("user,note\nann,\"one\nbo,\"two\n", &[2]),
        ("name,user,note\nLee, Ann,bo,\n", &[2]),
        ("name,user,by\nann,mod\n", &[2]),
        ("user_id,reported_by\n,@mod:x.org\n", &[2]),
        ("user\nann,bo\n", &[2]),
        ("case,user_id\n#12,ann\n13,bo\n", &[2]),
        ("gone,user\nleft,admin\n", &[1]),
        ("gone,@mod:x.org\n", &[1]),
        ("ann,\n,mod\n", &[2]),
        ("user_id,account\nnan,admin\n", &[1]),
        ("user_id,account\n12,admin\n", &[1]),
        ("Login,User Name\ngone,Bo\n", &[1]),
        ("name,login\ngone,admin\n", &[1]),
        ("username,Matrix\nbo,@gone:x.org\n", &[1]),
        ("username,Link\nbo,https://matrix.to/#/@bo2:x.org\n", &[1]),
    ] {
        assert_eq!(bad_lines(text), lines, "{text:?}");
    }
}

proptest! {
    #![proptest_config(crate::json::testing::seeded(256))]

    #[test]
    fn a_problem_is_always_on_a_line_of_the_file(text in "(ann|@bo|user|sep=|[\n\",;\t é\u{feff}#@:]){0,20}") {
        let lines = text.lines().count();
        prop_assert!(read(&text, None).err().into_iter().flatten().all(|(line, _)| (1..=lines).contains(&line)));
    }

    #[test]
    fn other_columns_never_change_who_is_meant(
        others in prop::collection::vec("(mod|@mod:x.org|user|#r:x.org|[\n\",;\t| #]){0,3}", 4),
        separator in prop::sample::select(b",;\t|"),
    ) {
        let mut writer = csv::WriterBuilder::new();
        let mut writer = writer.delimiter(separator).quote_style(csv::QuoteStyle::Always).from_writer(Vec::new());
        for row in [["a", "user_id", "b"], [&others[0], "ann", &others[1]], [&others[2], "bo", &others[3]]] {
            writer.write_record(row).unwrap();
        }
        let text = String::from_utf8(writer.into_inner().unwrap()).unwrap();
        if let Ok(users) = read(&text, None) {
            prop_assert_eq!(users, "ann bo");
        }
    }
}
