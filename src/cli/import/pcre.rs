//! nginx's patterns in the syntax of Ringbolt's.

use regex::bytes::RegexBuilder;

#[derive(Clone)]
pub(super) struct Pcre {
    pub(super) pattern: String,
    pub(super) ignores_case: bool,
}

impl Pcre {
    pub(super) fn new(pattern: &str, ignores_case: bool) -> Self {
        let pattern = pattern.to_owned();
        Self {
            pattern,
            ignores_case,
        }
    }

    pub(super) fn for_route(&self) -> Result<String, String> {
        self.compiled(self.translate(|_, _| true).0)
    }

    /// The pattern with one group, which is the one of this name or number.
    pub(super) fn capturing(&self, group: &str) -> Option<Result<String, String>> {
        let (text, kept) =
            self.translate(|number, name| name == group || number.to_string() == group);
        (kept > 0).then(|| self.compiled(text))
    }

    /// A pattern whose one group is the whole of any text that this one is found in.
    pub(super) fn capturing_all(&self) -> Result<String, String> {
        self.compiled(format!("^(.*?(?:{}).*)$", self.translate(|_, _| false).0))
    }

    /// A pattern that matches all that this one does, and more.
    pub(super) fn without_look_around(&self) -> Self {
        let look_around = regex::Regex::new(r"\(\?<?[!=][^()]*\)").expect("the pattern is valid");
        Self::new(
            &look_around.replace_all(&self.pattern, ""),
            self.ignores_case,
        )
    }

    fn compiled(&self, text: String) -> Result<String, String> {
        let text = if self.ignores_case {
            format!("(?i){text}")
        } else {
            text
        };
        match RegexBuilder::new(&text).unicode(false).build() {
            Ok(_) => Ok(text),
            Err(error) => {
                let error = error.to_string();
                let cause = error.rsplit("error: ").next().unwrap_or_default();
                Err(format!("in `{}`, {cause}", self.pattern))
            }
        }
    }

    /// Leaves only the groups that `keeps` accepts, without their names, and counts them.
    fn translate(&self, keeps: impl Fn(usize, &str) -> bool) -> (String, usize) {
        let (mut text, mut groups, mut kept) = (String::new(), 0, 0);
        let mut rest = &*self.pattern;
        // Where the members of the open `[...]` begin in `text`.
        let mut class = None;
        while let Some(letter) = take_letter(&mut rest) {
            match (letter, class) {
                ('\\', _) => match take_letter(&mut rest) {
                    // Escaped, these would be word boundaries.
                    Some(angle @ ('<' | '>')) => text.push(angle),
                    next => text.extend(['\\'].into_iter().chain(next)),
                },
                ('[', None) => {
                    text.push('[');
                    if rest.starts_with('^') {
                        text.extend(take_letter(&mut rest));
                    }
                    class = Some(text.len());
                }
                ('[', Some(_)) if rest.starts_with(':') && rest.contains(":]") => {
                    let (name, after) = rest.split_once(":]").unwrap_or_default();
                    text += &format!("[{name}:]");
                    rest = after;
                }
                // These would nest classes, or be operators on them.
                ('[' | '&' | '~', Some(_)) => text.extend(['\\', letter]),
                (']', Some(start)) if start < text.len() => {
                    text.push(']');
                    class = None;
                }
                ('(', None) => match take_group_name(&mut rest) {
                    Some(name) => {
                        groups += 1;
                        let is_kept = keeps(groups, name);
                        kept += usize::from(is_kept);
                        text += if is_kept { "(" } else { "(?:" };
                    }
                    None => text.push('('),
                },
                _ => text.push(letter),
            }
        }
        (text, kept)
    }
}

fn take_letter(rest: &mut &str) -> Option<char> {
    let letter = rest.chars().next()?;
    *rest = &rest[letter.len_utf8()..];
    Some(letter)
}

/// After a `(`: the group's name, which may be empty, if it captures.
fn take_group_name<'a>(rest: &mut &'a str) -> Option<&'a str> {
    if !rest.starts_with('?') {
        return Some("");
    }
    let named = ["?P<", "?<", "?'"]
        .iter()
        .find_map(|start| rest.strip_prefix(start));
    let (name, after) = named
        .filter(|it| !it.starts_with(['=', '!']))?
        .split_once(['>', '\''])?;
    *rest = after;
    Some(name)
}

#[cfg(test)]
mod tests {
    use super::Pcre;

    #[test]
    fn only_the_wanted_group_captures() {
        for (pattern, group, expected) in [
            (r"^/(a|b)/(\w+)", "2", r"^/(?:a|b)/(\w+)"),
            (r"(?:x)(?<a>.)(?P<b>.)(?'c'.)", "b", r"(?:x)(?:.)(.)(?:.)"),
            (r"(?<a>.)(.)", "1", r"(.)(?:.)"),
            (r"\([(\]][^](](é)", "1", r"\([(\]][^](](é)"),
            (r"([[&&a][[:digit:](]\<)", "1", r"([\[\&\&a][[:digit:](]<)"),
        ] {
            let translated = Pcre::new(pattern, false).capturing(group);
            assert_eq!(translated, Some(Ok(expected.into())));
        }
        assert_eq!(Pcre::new("(a)", false).capturing("2"), None);
    }

    #[test]
    fn what_has_no_equal_is_refused() {
        for pattern in ["^/(?!api)", "(?<=a)b>", r"(a)\1", "[a", "a\\"] {
            assert!(Pcre::new(pattern, true).for_route().is_err(), "{pattern}");
        }
    }
}
