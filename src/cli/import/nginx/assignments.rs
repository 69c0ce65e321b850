//! The value that `set` gives a variable. One `if` around a `set` reads as a map.

use super::tree::Directive;
use crate::cli::import::pcre::Pcre;
use crate::cli::import::variables::{Definition, Map, Test, defines};

/// `directives` are in the order in which they run.
pub(super) fn of<'a>(
    variable: &str,
    directives: impl Iterator<Item = &'a Directive>,
) -> Option<Definition> {
    let assigns = |it: &&Directive| it.name == "set" && defines(it.word(0), variable);
    let (mut value, mut branches) = (None, Vec::new());
    for directive in directives {
        if assigns(&directive) {
            value = Some(directive.handled().word(1));
            branches.clear();
        } else if directive.name == "if" {
            branches.extend(
                directive
                    .block
                    .iter()
                    .rfind(assigns)
                    .map(|set| (directive, set)),
            );
        }
    }
    match branches[..] {
        [] => value.map(|it| Definition::Expression(it.into())),
        [(condition, set)] => Some(
            as_map(variable, condition, set, value.unwrap_or_default())
                .map_or(Definition::Opaque, Definition::Map),
        ),
        _ => Some(Definition::Opaque),
    }
}

fn as_map(variable: &str, condition: &Directive, set: &Directive, otherwise: &str) -> Option<Map> {
    let written = condition.words.join(" ");
    let inside = written.strip_prefix('(')?.strip_suffix(')')?.trim();
    let mut words = inside.splitn(3, ' ');
    let (input, operator) = (words.next()?, words.next().unwrap_or("!="));
    // A word keeps its quotes if the parenthesis touches it.
    let operand = words.next().unwrap_or_default().trim_matches(['"', '\'']);
    let (then, otherwise) = (set.word(1).to_owned(), otherwise.to_owned());
    let input = if defines(input, variable) {
        otherwise.clone()
    } else {
        input.into()
    };
    let entries = match (operator, operand) {
        ("=", "") => vec![(Test::Empty, then), (Test::Default, otherwise)],
        ("!=", "") => vec![(Test::Empty, otherwise), (Test::Default, then)],
        ("~" | "~*", pattern) => {
            let test = Test::Matches(Pcre::new(pattern, operator == "~*"));
            vec![(test, then), (Test::Default, otherwise)]
        }
        _ => return None,
    };
    condition.handled();
    set.handled();
    Some(Map { input, entries })
}
