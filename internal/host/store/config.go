package store

import "os"

// Config is a File with the configuration in force, and its keys. Only systemd is given one.
const Config Kind = "c"

// PassedFile returns the newest File of a kind that systemd has passed, or nil.
// It is for what must be known before there is a Store, which still inherits the File.
func PassedFile(kind Kind) *File {
	if os.Getenv("NOTIFY_SOCKET") == "" {
		return nil
	}
	var s Store
	s.Inherit(passedItems())
	return s.InheritedFile(kind)
}

// ClaimFile makes the caller the owner of the newest inherited File of a kind. It returns nil if there is none.
// systemd holds a claimed File throughout, whereas a crash might fall between an old one and its replacement.
func (s *Store) ClaimFile(kind Kind) *File {
	f := s.InheritedFile(kind)
	if f == nil {
		return nil
	}
	for _, it := range s.Inherited(kind) {
		if len(it.FDs) == 1 && it.FDs[0] == f.fd {
			s.Claim(it)
			f.store = s
			f.name = it.Name
			return f
		}
	}
	return nil
}
