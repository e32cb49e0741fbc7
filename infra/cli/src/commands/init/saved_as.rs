//! How a text file was saved, so that it can be written back in the same way. Pure.

#[derive(Clone, Copy, Default)]
enum Encoding {
    #[default]
    Utf8,
    Utf8WithMark,
    Utf16LittleEndian,
    Utf16BigEndian,
}

#[derive(Clone, Copy, Default)]
pub struct SavedAs {
    encoding: Encoding,
    has_carriage_returns: bool,
}

impl SavedAs {
    pub fn of(bytes: &[u8]) -> Self {
        let encoding = match bytes {
            [0xef, 0xbb, 0xbf, ..] => Encoding::Utf8WithMark,
            [0xff, 0xfe, ..] => Encoding::Utf16LittleEndian,
            [0xfe, 0xff, ..] => Encoding::Utf16BigEndian,
            _ => Encoding::Utf8,
        };
        let line_end: &[u8] = match encoding {
            Encoding::Utf8 | Encoding::Utf8WithMark => b"\r\n",
            Encoding::Utf16LittleEndian => b"\r\0\n\0",
            Encoding::Utf16BigEndian => b"\0\r\0\n",
        };
        Self {
            encoding,
            has_carriage_returns: bytes.windows(line_end.len()).any(|part| part == line_end),
        }
    }

    /// `text` has no byte-order mark, and ends its lines with a line feed alone.
    pub fn encode(self, text: &str) -> Vec<u8> {
        let line_end = if self.has_carriage_returns {
            "\r\n"
        } else {
            "\n"
        };
        let text = text.replace('\n', line_end);
        let with_mark = format!("\u{feff}{text}");
        let units = with_mark.encode_utf16();
        match self.encoding {
            Encoding::Utf8 => text.into_bytes(),
            Encoding::Utf8WithMark => with_mark.into_bytes(),
            Encoding::Utf16LittleEndian => units.flat_map(u16::to_le_bytes).collect(),
            Encoding::Utf16BigEndian => units.flat_map(u16::to_be_bytes).collect(),
        }
    }
}
