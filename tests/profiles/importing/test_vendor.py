import csv
import io

import pytest

from rtubus.errors import ConfigError


def saved(text, delimiter, *, decimal="."):
    rows = [
        [cell.replace("0.", f"0{decimal}") for cell in row] for row in csv.reader(io.StringIO(text))
    ]
    out = io.StringIO()
    csv.writer(out, delimiter=delimiter).writerows(rows)
    return out.getvalue()


@pytest.mark.parametrize(
    ("delimiter", "decimal", "encoding"),
    [
        (",", ".", "utf-8"),
        (",", ",", "utf-8-sig"),
        (";", ",", "cp1252"),
        ("\t", ",", "utf-16"),
        ("\t", ".", "utf-16-be"),
    ],
)
def test_a_table_means_the_same_however_it_is_saved(imported, sample, delimiter, decimal, encoding):
    text = saved(sample("meter.csv"), delimiter, decimal=decimal)
    meter = imported(text.encode(encoding), addresses="reference")
    assert (meter.place("Voltage L1"), meter.value("voltage_l1", "08FD")) == (("input", 0), 230.1)
    assert meter.value("power", "FFFF FF38") == -2.0
    assert meter.value("frequency", "4248 0000") == 50.0
    assert (meter.value("temperature", "FFF6"), meter["temperature"].unit) == (-1.0, "°C")
    assert meter.value("serial_number", "4142 4344 3132 3334") == "ABCD1234"
    assert (meter.place("current_limit"), meter.writable) == (("holding", 0), {"current_limit"})
    assert meter["power"].description == "Active power, all phases"
    assert meter.left_out == ["line 11: Clock: the type 'DATETIME' is not known"]


def test_what_was_assumed_and_left_out_stands_at_the_top(imported, sample):
    head = imported(sample("meter.csv"), addresses="reference").text.partition("format =")[0]
    assert "--word-order little" in head and "--factors divide" in head and "line 11: Clock" in head


def test_options_replace_assumptions(imported):
    text = "Address,Name,Type,Scale\n0,a,U32,0.1"
    meter = imported(text, word_order="little", factors="divide", table="input")
    assert (meter.place("a"), meter.value("a", "0005 0000"), meter.assumed) == (
        ("input", 0),
        50,
        "",
    )


@pytest.mark.parametrize(
    ("header", "cells", "counting", "place"),
    [
        ("Address", "100", "wire", ("holding", 100)),
        ("Address", "100", "one-based", ("holding", 99)),
        ("Address", "30001", "wire", ("holding", 30001)),
        ("Address", "30001", "reference", ("input", 0)),
        ("Address", '"40,011"', "reference", ("holding", 10)),
        ("Address", "40011.0", "reference", ("holding", 10)),
        ("Address", "4x0011", "reference", ("holding", 10)),
        ("Address", "412345", None, ("holding", 12344)),
        ("Address", "0", None, ("holding", 0)),
        ("Address", "0x1F", None, ("holding", 31)),
        ("Address", "0010H", None, ("holding", 16)),
        ("Address", "001F", None, ("holding", 31)),
        ("Address", "0x10", "one-based", ("holding", 15)),
        ("Address (hex)", "0010", None, ("holding", 16)),
        ("PDU address", "7", None, ("holding", 7)),
        ("Register (1-based)", "7", None, ("holding", 6)),
        ("Register,Address", "3000,2999", None, ("holding", 2999)),
        ("Register,Offset", "30013,12", None, ("input", 12)),
        ("Register,Address", "30013,0x000C", "reference", ("input", 12)),
        ("ID", "5", "wire", ("holding", 5)),
        ("ID,Address", "6,5", "one-based", ("holding", 4)),
        ("Address,Register count", "5,1", "wire", ("holding", 5)),
        ("Slave address,Start address,End address", "9,5,5", "wire", ("holding", 5)),
        ("Address,Function code", "5,04", "wire", ("input", 5)),
        ("Address,Register type", "5,Input register", "wire", ("input", 5)),
        ("Address,Table", "5,3x", "wire", ("input", 5)),
    ],
)
def test_addresses(imported, header, cells, counting, place):
    assert imported(f"Name,{header},Type\na,{cells},U16", addresses=counting).place("a") == place


@pytest.mark.parametrize("address", ["1", "100", "40001"])
def test_it_asks_how_addresses_count_when_the_list_does_not_say(imported, address):
    with pytest.raises(ConfigError, match=f"--addresses: wire if {address} is sent as it stands"):
        imported(f"Name,Address\na,{address}")


@pytest.mark.parametrize(
    ("spellings", "words", "value"),
    [
        ("U16|uint16|UINT|WORD|Unsigned 16-bit|INT16U|uint16_t|16 bit unsigned|>H", "FFFE", 65534),
        ("S16|I16|INT|int16|Signed|short|SINT16|16-bit signed integer", "FFFE", -2),
        ("U32|DWORD|UDINT|unsigned long|acc32|Unsigned int 32", "FFFF FFFE", 2**32 - 2),
        ("S32|DINT|LONG|int32", "FFFF FFFE", -2),
        ("FLOAT32|REAL|Float|F32|IEEE 754 float|32-bit float|>f", "3FC0 0000", 1.5),
        ("FLOAT32 CDAB|float_sw", "0000 3FC0", 1.5),
        ("double|LREAL|FLOAT64", "3FF8 0000 0000 0000", 1.5),
        ("U48", "0001 0000 0000", 2**32),
        ("BCD|BCD16", "2359", 2359),
        ("U8|BYTE", "0119", 25),
        ("bitfield16|Bitmap", "8001", 0x8001),
        ("BOOL", "0001", True),
        ("STRING[4]|char(4)|ASCII 4", "4142 4344", "ABCD"),
    ],
)
def test_types(imported, spellings, words, value):
    rows = [f"{4 * n};p{n};{spelling}" for n, spelling in enumerate(spellings.split("|"))]
    found = imported("\n".join(["Address;Name;Type", *rows]))
    assert found.left_out == []
    assert [found.value(f"p{n}", words) for n in range(len(rows))] == [value] * len(rows)


@pytest.mark.parametrize(
    ("header", "cell", "factors", "value"),
    [
        ("Factor", "0,01", None, 5),
        ("Scale", "x0.1", None, 50),
        ("Scale", "1/8", None, 62.5),
        ("Scale", "/10", "multiply", 50),
        ("Scale", "10^-2", None, 5),
        ("Scale", "1E-3", None, 0.5),
        ("Scale", "\u22120.1", None, -50),
        ("Scale", "N/A", None, 500),
        ("Gain", "10", "divide", 50),
        ("Gain", "10", "multiply", 5000),
        ("SF", "-2", "power", 5),
        ("Divisor", "3", None, 500 / 3),
        ("Division factor", "10", None, 50),
        ("Formula", "raw / 10", None, 50),
        ("Transform", "scale(0.5)", None, 250),
        ("Decimals", "2", None, 5),
        ("Resolution", "0.5 V", None, 250),
        ("Unit", "0.1V", None, 50),
        ("Unit", "10 W", None, 5000),
        ("Unit", "1/10 °C", None, 50),
        ("Unit", "A/100", None, 5),
        ("Unit", "1/min", None, 500),
        ("Unit", "m3/h", None, 500),
        ("Factor;Unit", "0.1;0.1 V", None, 50),
        ("Factor;Offset", "0.1;-40", None, 10),
    ],
)
def test_scales(imported, header, cell, factors, value):
    found = imported(f"Address;Name;{header}\n0;a;{cell}", factors=factors)
    assert found.value("a", "01F4") == value


@pytest.mark.parametrize("factor", ["10", "x100", "-1", "10\n2,c,100\n3,d,0.1"])
def test_it_asks_what_a_factor_does_that_could_be_a_divisor(imported, factor):
    with pytest.raises(ConfigError, match=r"--factors: multiply if .*; divide if"):
        imported(f"Address,Name,Scale\n0,a,1\n1,b,{factor}")


@pytest.mark.parametrize(
    ("header", "cell", "words"),
    [
        ("Byte order", "DCBA", "0403 0201"),
        ("Word order", "little", "0304 0102"),
        ("Word swap", "yes", "0304 0102"),
        ("Word swap", "no", "0102 0304"),
        ("Byte swap", "TRUE", "0201 0403"),
    ],
)
def test_a_row_may_give_its_own_order(imported, header, cell, words):
    found = imported(f"Address,Name,Size,{header}\n0,a,u32,{cell}")
    assert found.value("a", words) == 0x01020304 and "order" not in found.assumed


def test_a_thousands_mark_is_told_by_the_other_numbers(imported):
    assert imported("Address;Name;Factor\n0;a;1.000\n1;b;0,1").value("a", "0002") == 2000
    assert imported("Address;Name;Factor\n0;a;1.000\n1;b;0.1").value("a", "0002") == 2


def test_a_factor_may_name_the_row_that_holds_its_power_of_ten(imported):
    found = imported("Address,Name,Type,SF\n0,W,int16,W_SF\n1,W_SF,sunssf,\n2,V,int16,V_SF")
    assert (found["W"].scaled_by, found.value("W", "0041", 1)) == ("W_SF", 650)
    assert found.left_out == ["line 4: V: 'V_SF' is not a number"]


@pytest.mark.parametrize(
    ("header", "cells", "reason"),
    [
        ("Type", "x,U16", "'x' is not an address"),
        ("Type", ",U16", "it has no address"),
        ("Type", "70000,U16", "70000 is no wire address"),
        ("Type", "65535,U32", "past the last address"),
        ("Type", "0,U32", "already belongs to good"),
        ("Type", "0,", "already belongs to good"),
        ("Unit", "5,7", "bare number 7"),
        ("Type", "5,STRING", "no stated length"),
        ("Type", "5,INT24", "no type int24"),
        ("Type", "5-8,U32", "its size comes to 64"),
        ("Factor", "5,0,1", "more cells than the header"),
        ("Factor", "5,0", "its scale is 0"),
        ("Factor", "5,1.000", "could be 1000"),
        ("Factor", "5,see note", "not a number"),
        ("Unit", "5,V*10", "times or divided by"),
        ("Unit,Factor", "5,0.1 V,0.01", "different scales"),
        ("Formula", "5,raw * 2 - 40", "not a plain factor"),
        ("Swap", "5,yes", "write ABCD"),
        ("Endianness", "5,little", "write ABCD"),
    ],
)
def test_a_row_that_cannot_be_carried_is_listed_with_its_line(imported, header, cells, reason):
    found = imported(f"Name,Address,{header}\ngood,0\nfine,1\nbad,{cells}", addresses="wire")
    [omission] = found.left_out
    assert omission.startswith("line 4: bad: ") and reason in omission
    assert list(found.profile.points) == ["good", "fine"]


@pytest.mark.parametrize(
    ("header", "yes", "no"),
    [
        ("R/W", "RW", "RO"),
        ("Access", "Read/Write", ""),
        ("Access", "W", "with a password"),
        ("Writable", "yes", "FALSE"),
        ("Read only", "no", "yes"),
        ("Function", "03/06/16", "03"),
    ],
)
def test_writing_is_allowed_only_where_the_list_says_so(imported, header, yes, no):
    assert imported(f"Address,Name,{header}\n0,a,{yes}\n1,b,{no}").writable == {"a"}


def test_an_input_register_is_never_writable(imported):
    found = imported("Register,Name,R/W\n30001,a,R/W", addresses="reference")
    assert found.writable == set() and "only writing" in found.left_out[0]


def test_ranges_codes_and_the_write_function_are_carried(imported):
    found = imported(
        "Address;Name;Function;Factor;Range\n0;limit;3, 16;0,1;5..80\n"
        "1;mode;3, 6;;0=Off, 1=Low speed, 2=Full\n2;wide;3, 6;;0..99999"
    )
    assert (found["limit"].describe_range(), found["limit"].write_function) == ("5.0 to 80.0", 16)
    assert (found.value("mode", "0001"), found["mode"].encode("low speed")) == (1, (1,))
    assert "wide" in found.writable and "only its range" in found.left_out[0]


def test_titles_page_headers_and_further_tables(imported):
    found = imported(
        "Register list,Type EM-3\nInput registers\nAddress,Name,Type\n0,a,U16\n"
        "Address,Name,Type\n1,b,U16\nCoils\nName,Address,Access\nc,0,R/W"
    )
    assert [found.place(name) for name in "abc"] == [("input", 0), ("input", 1), ("coil", 0)]
    assert found.left_out == []


def test_a_header_of_two_rows(imported):
    found = imported("Name,Address,,Type\n,Hex,Dec,\na,10,16,U16\nb,20,32,U16")
    assert found.place("b") == ("holding", 32)


def test_sizes_are_counted_as_the_types_beside_them_show(imported):
    rows = "Address,Name,Type,Length\n0,a,U32,{}\n2,b,ASCII,8"
    assert imported(rows.format(2))["b"].width == 8
    assert imported(rows.format(4))["b"].width == 4


def test_bits_share_their_register(imported):
    found = imported("Address,Bit,Name\n0,0,run\n,15,fault\n,4-7,stage\n1.3,,door")
    assert [found.value(name, "8050") for name in ("run", "fault", "stage")] == [False, True, 5]
    assert (found.place("door"), found.value("door", "0008")) == (("holding", 1), True)


def test_every_point_gets_a_name_of_its_own(imported):
    found = imported("Address,Name\n0,Energy +\n1,Energy -\n2,\n3,40004\n4,{x}\n5,Spare")
    assert list(found.profile.points) == ["energy", "energy_1", "register_2", "register_40004", "x"]


def test_a_factor_that_only_the_text_mentions_is_pointed_out(imported):
    found = imported("Address,Name,Notes\n0,a,in 0.1 V\n1,b (x10),\n2,c,see 0x10 and 10.15")
    assert [each[:23] for each in found.left_out] == [
        "line 2: only the '0.1' ",
        "line 3: only the 'x10' ",
    ]


def test_a_column_of_bits_may_give_sizes(imported):
    assert imported("Address,Name,Bits\n0,a,32\n2,b,16")["a"].width == 2


def test_a_code_page_is_assumed_aloud_or_given(imported):
    text = "Adresse;Name;Einheit\n0;Kühlung;°C"
    found = imported(text.encode("cp1252"))
    assert "Kühlung" in found.profile and "--encoding" in found.assumed
    assert "Ток" in imported("Address;Name\n0;Ток".encode("cp1251"), encoding="cp1251").profile


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "the file is empty"),
        ("Address;Name\n0;Напряжение".encode("cp1251"), "give --encoding"),
        ("1,2,3\n4,5,6", "found no table"),
        ("Address,Name,Type\n0,a,DATE", "no row of it makes a point\nline 2"),
        ('Address,Name\n0,"a\n1,b\n', ":2: a quote opens here"),
        pytest.param("Address,Name\n" + "0,a\n" * 20_001, "over 20000 rows", id="rows"),
        pytest.param("Address,Name\n0" + ",a" * 300, "256 columns", id="columns"),
        pytest.param("Address,Name\n0," + "a" * 200_000, "not CSV", id="cell"),
        pytest.param("a" * 1_000_001, "over 1 MB", id="size"),
    ],
)
def test_what_is_no_usable_table_is_refused(imported, text, message):
    with pytest.raises(ConfigError, match=message):
        imported(text)


def test_a_coil_0_does_not_make_wire_addresses_of_references(imported):
    with pytest.raises(ConfigError, match="reference if it is holding address 0"):
        imported("Address,Name\n0,run\n30001,temperature\n40001,setpoint")


def test_a_reference_of_40000_is_pointed_out_as_shifting_the_others(imported):
    found = imported("Address,Name\n40000,a\n40001,b", addresses="reference")
    assert "although the list has 40000" in found.assumed


@pytest.mark.parametrize(
    "title", ["Analog values (FC04)", "Function code 0x04", "Measurements 3xxxx", "Input regs"]
)
def test_a_title_ends_the_table_of_the_title_before(imported, title):
    found = imported(f"Holding registers\nAddress,Name\n0,a\n{title}\n1,b")
    assert (found.place("a"), found.place("b")) == (("holding", 0), ("input", 1))


@pytest.mark.parametrize(
    "note", ["in tenths", "divide by 100", "1 decimal", "10x", "0.5 per bit", "235 = 23.5 °C"]
)
def test_a_factor_in_words_is_pointed_out(imported, note):
    (remark,) = imported(f"Address,Name,Notes\n0,a,{note}\n1,b,0 = off").left_out
    assert remark.startswith("line 2") and "add `scale`" in remark


def test_short_headers_of_a_scale(imported):
    assert imported("Address,Name,Res.\n0,a,0.1").value("a", "0019") == 2.5
    assert imported("Address,Name,Times\n0,a,100", factors="divide").value("a", "0019") == 0.25


@pytest.mark.parametrize("pair", [("Power H", "Power L"), ("E (low word)", "E (high word)")])
def test_rows_that_may_be_halves_of_one_number_are_pointed_out(imported, pair):
    text = "Address,Name\n0,{}\n{},{}"
    assert "halves" in imported(text.format(pair[0], 1, pair[1])).assumed
    assert "halves" not in imported(text.format(pair[0], 2, pair[1])).assumed


def test_a_word_order_in_a_title_is_pointed_out(imported):
    text = "Long values are sent low word first\nAddress,Name,Type\n0,a,U32"
    assert "'low word' in line 1" in imported(text).assumed
    assert "line 1" not in imported(text, word_order="little").assumed
