// Package config reads udptund's TOML file into validated values.
//
// A file goes through four steps: text.go decodes its bytes, statement.go cuts the text
// into statements that keep their line numbers, table.go has the TOML library parse each
// and sorts the values into tables, and keys.go turns those into settings. Rules about
// the settings themselves are in tunnel.Config.Validate. Included files take the first three
// steps too, and add their tables to those of the main one.
//
// # Spellings
//
// In any of the files, these forms mean the same as the plain one:
//
//   - Encoding: UTF-8 and UTF-16, with or without a byte-order mark; UTF-32 with one; any code page in comments.
//   - Spacing: LF, CRLF or CR line ends; no-break spaces; spaces around a value inside its quotes.
//   - Letter case: any, in tables, keys, keywords, addresses and host names; device names and paths keep theirs.
//   - Addresses: "[2001:DB8::1]", "[fd77::1]/64".
//   - Numbers: 6081, "6081", 0x17c1.
//   - Lists: one value without brackets; ports in any order, and overlapping.
package config
