// Command jsonshape prints the JSON of the public result types twice: with every field set, and with
// every field that may be left out unset. It is run in this tree and in a release's, to compare them.
package main

import (
	"encoding/json"
	"log"
	"net/netip"
	"os"
	"reflect"

	"github.com/udptund/udptund/middlebox"
	"github.com/udptund/udptund/tunnel"
)

type results struct {
	Status    tunnel.Status
	Probe     tunnel.Diagnosis
	Middlebox middlebox.Status
}

func main() {
	var both struct{ Full, Bare results }
	fill(reflect.ValueOf(&both.Full).Elem(), true)
	fill(reflect.ValueOf(&both.Bare).Elem(), false)
	if err := json.NewEncoder(os.Stdout).Encode(both); err != nil {
		log.Fatal(err)
	}
}

// fill gives each list of structs one element, so that its fields show. With full, it sets everything else too.
func fill(v reflect.Value, full bool) {
	switch kind := v.Kind(); {
	case !v.CanSet():
	case v.Type() == reflect.TypeFor[netip.Addr]() && full:
		v.Set(reflect.ValueOf(netip.IPv6Loopback()))
	case kind == reflect.Struct:
		for i := range v.NumField() {
			fill(v.Field(i), full)
		}
	case kind == reflect.Slice && (full || v.Type().Elem().Kind() == reflect.Struct):
		v.Set(reflect.MakeSlice(v.Type(), 1, 1))
		fill(v.Index(0), full)
	case !full:
	case kind == reflect.Pointer:
		v.Set(reflect.New(v.Type().Elem()))
		fill(v.Elem(), full)
	case kind == reflect.Map:
		key := reflect.New(v.Type().Key()).Elem()
		value := reflect.New(v.Type().Elem()).Elem()
		fill(key, full)
		fill(value, full)
		v.Set(reflect.MakeMap(v.Type()))
		v.SetMapIndex(key, value)
	case kind == reflect.String:
		v.SetString("text")
	case kind == reflect.Bool:
		v.SetBool(true)
	case v.CanInt(), v.CanUint(), v.CanFloat():
		v.Set(reflect.ValueOf(1).Convert(v.Type()))
	}
}
