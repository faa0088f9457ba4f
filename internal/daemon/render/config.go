package render

import "strings"

// ConfigError explains why the config file is not in force, to go above a status. It is empty if cause is.
func (s Screen) ConfigError(cause string) string {
	if cause == "" {
		return ""
	}
	p := &page{Screen: s}
	p.paragraph(bad, "The config file was refused, and the previous configuration is running.")
	label := "error"
	for line := range strings.SplitSeq(cause, "\n") {
		p.field(label, plain, line)
		label = ""
	}
	p.field("advice", plain, "Mend that, and run `udptund reload`. A stop or a reboot forgets the previous configuration.")
	p.gap()
	return p.String()
}
