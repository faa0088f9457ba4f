package config

import "slices"

// sharedKeys are those of a tunnel that [defaults] may give.
func sharedKeys() []string {
	return slices.DeleteFunc(keyNames(tunnelKeys), func(key string) bool { return key == "name" })
}

// inherit gives a tunnel the defaults that it does not set. With "" or [] it does without one.
func (t *table) inherit(defaults *table) {
	for key, shared := range defaults.settings {
		own, isSet := t.settings[key]
		switch {
		case !isSet:
			shared.inherited = true
			t.settings[key] = shared
		case isEmpty(own.value):
			delete(t.settings, key)
		}
	}
}

func isEmpty(value any) bool {
	s, err := text(value)
	return err == nil && s == "" || len(items(value)) == 0
}
