//! The text that a reader of some HTML sees. Pure.

use html5gum::emitters::callback::{CallbackEmitter, CallbackEvent};
use html5gum::{Span, Tokenizer};

/// A word goes on through these. Any other tag ends it.
const INLINE_ELEMENTS: &str = "a abbr b bdi bdo big cite code del em font i ins kbd mark q s samp \
    small span strike strong sub sup tt u var wbr";
const UNSEEN_ELEMENTS: &str = "iframe noembed noframes noscript script style template title";

/// Without tags, comments, scripts and styles, and with one space for each run of white space. It
/// reads broken HTML as a browser does.
pub fn visible_text(html: &str) -> String {
    let mut text = String::new();
    let mut is_unseen = false;
    let mut emitter = CallbackEmitter::new(|event: CallbackEvent<'_>, _: Span<()>| {
        match event {
            CallbackEvent::OpenStartTag { name } | CallbackEvent::EndTag { name } => {
                if is_among(name, UNSEEN_ELEMENTS) {
                    is_unseen = matches!(event, CallbackEvent::OpenStartTag { .. });
                }
                if !is_among(name, INLINE_ELEMENTS) {
                    text.push(' ');
                }
            }
            CallbackEvent::String { value } if !is_unseen => {
                text.push_str(&String::from_utf8_lossy(value));
            }
            _ => {}
        }
        None::<()>
    });
    emitter.naively_switch_states(true);
    Tokenizer::new_with_emitter(html, emitter).for_each(drop);
    Vec::from_iter(text.split_whitespace()).join(" ")
}

fn is_among(name: &[u8], names: &str) -> bool {
    names.split(' ').any(|known| known.as_bytes() == name)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_what_a_reader_sees_is_left() {
        for (html, wanted) in [
            ("<p>caf&eacute;</p><p>au&nbsp;l&#97;it</p>", "café au lait"),
            ("<noscript><img src=x></noscript>", ""),
            ("<B>K</B>ettle<br/>lid", "Kettle lid"),
            ("<a href='x>y' title=unseen>link</a><!-- note -->", "link"),
            (
                "<script>if (a<b) go()</script><style>p {}</style>end",
                "end",
            ),
            ("1 < 2 &amp; &lt;b&gt; <i", "1 < 2 & <b>"),
        ] {
            assert_eq!(visible_text(html), wanted);
        }
    }
}
