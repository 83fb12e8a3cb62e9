"""Invented exports in the layouts of real tools. Each holds the same signal."""

import numpy as np
import pytest
from tables import ROOM, ROWS, lines, room, saved

import codesign as cs

NEWEST_FIRST = range(ROWS - 1, -1, -1)
STAMPS = [
    "{t:%Y-%m-%dT%H:%M:%S}.123456789Z",
    "{t:%Y-%m-%d %H:%M:%S}+0530",
    "{t:%Y-%m-%d %H:%M:%S} +0000 UTC",
    "{t:%Y-%m-%d %H:%M:%S} CET",
    "{t:%Y-%m-%d %H:%M:%S} Europe/Berlin",
    "{t:%Y-%m-%dT%H:%M:%S}+01:00[Europe/Berlin]",
    "{t:%Y-%m-%d %H:%M:%S},250",
    "{t:%Y-%m-%d-%H:%M:%S}",
    "{t:%Y-%m-%d_%H-%M-%S}",
    "{t:%Y-%m-%d-%H-%M-%S}",
    "{t:%Y/%m/%d %H:%M}",
    "{t:%Y.%m.%d %H:%M:%S}",
    "{t:%Y年%m月%d日 %H:%M:%S}",
    "{t:%Y%m%d%H%M%S}",
    "{t:%Y%m%d%H%M}",
    "{t:%Y%m%dT%H%M%S}Z",
    "{t:%Y%m%d_%H%M%S}",
    "{t:%Y%m%d %H:%M:%S}",
    "{t:%Y%m%d:%H%M}",
    "{t:%y/%m/%d %H:%M:%S}",
    "{t:%d.%m.%Y %H:%M}",
    "{t:%d.%m.%Y, %H:%M:%S}",
    "{t:%d.%m.%y %H.%M.%S}",
    "{t:%d-%m-%Y %H:%M:%S}:500",
    "{t.month}/{t.day}/{t.year} {t.hour}:{t:%M}",
    "{t.month}/{t.day}/{t.year}, {t:%I:%M:%S}\u202f{t:%p}",
    "{t:%b %d, %Y @ %H:%M:%S}.000",
    "{t:%B %d, %Y at %I:%M%p}",
    "{t:%a %b %d %H:%M:%S %Y}",
    "{t:%a %b %d %H:%M:%S} UTC 2026",
    "{t:%a, %d %b %Y %H:%M:%S} GMT",
    "{t:%a %b %d %Y %H:%M:%S} GMT+0100 (Central European Standard Time)",
    "{t:%b %d %H:%M:%S}",
    "{t:%m/%d %H:%M:%S}",
    "{t:%d%b%Y:%H:%M:%S}",
    "{t:%d/%b/%Y:%H:%M:%S} +0000",
    "{t:%d}. März {t:%Y %H:%M}",
    "{t:%H:%M:%S %d/%m/%Y}",
    "{t:%H:%M}",
    "{t:%I:%M:%S %p}",
    "0:{k:02}:00.000",
    "0 days 00:{k:02}:00",
    "1.00:{k:02}:00",
    "PT{k}M",
    "0h {k}m 0s",
    "DT#{t:%Y-%m-%d-%H:%M:%S}",
    "{t.day} mars {t:%Y %H:%M}",
    "{s} sec",
    "{epoch}",
    "{epoch}.25",
    "{epoch}000",
    "{epoch}000000",
    "{epoch}000000000",
    "{serial:.10f}",
    "{serial:.5f}",
]
# The column or series to ask for, and the file.
EXPORTS = {
    "time last": ("T", "T,RH,when\n" + lines("{y},{h},{t}")),
    "time before date": ("T", "Uhrzeit;Tag;T\n" + lines("{t:%H:%M:%S};{t:%d.%m.%Y};{comma}")),
    "compact date and clock": ("T", "date,time,T\n" + lines("{t:%Y%m%d,%H%M%S},{y}")),
    "day of year": ("T", "Year,DOY,Hour,Minute,T\n" + lines("{t:%Y,%j,%H,%M},{y}")),
    "newest first": ("T", "at,T\n" + lines("{t},{y}", NEWEST_FIRST)),
    "elapsed minutes": ("T", "Elapsed [min],T\n" + lines("{minutes},{y}")),
    "elapsed hours": ("T", "t_h,T\n" + lines("{hours:.5f},{y}")),
    "millis": ("T", "millis,T\n" + lines("{ms},{y}")),
    "uptime": ("T", "uptime_ms,T\n" + lines("{ms},{y}")),
    "counter and time": ("T", "No.,T,Stamp\n" + lines("{n},{y},{epoch}")),
    "two times": ("T", "sent,received,T\n" + lines("{t},{t}.4,{y}")),
    "pandas index": ("T", ",time,T\n" + lines("{k},{t},{y}")),
    "pandas time index": ("T", ",T\n" + lines("{t},{y}")),
    "pandas column levels": ("T", ",room,room\n,T,RH\ntime,,\n" + lines("{t},{y},{h}")),
    "r write.table": ("T", '"time" "T"\n' + lines('"{n}" "{t}" {y}')),
    "r write.csv2": ("T", '"";"time";"T"\n' + lines('"{n}";{t};{comma}')),
    "numpy savetxt": ("T", "# time T\n" + lines("{s:.18e} {y:.18e}")),
    "aligned": ("T", "  Date       Time       T\n" + lines("  {t}   {y:6.2f}")),
    "aligned, one heading": ("T", "timestamp   T   RH\n" + lines("{t}   {y}   {h}")),
    "markdown": ("T", "| time | T |\n|---|---|\n" + lines("| {t} | {y} |")),
    "psql": ("T", " time | T\n------+---\n" + lines(" {t}+00 | {y}") + "(30 rows)\n"),
    "no header, dates": (1, lines("{t},{y},{h}")),
    "no header, date and clock": (2, lines("{t:%d.%m.%Y %H:%M:%S} {y}")),
    "no header, epoch last": (0, lines("{y}\t{epoch}")),
    "total": ("T", "Time,T\n" + lines("{t},{y}") + "Total,630.1\n"),
    "statistics": ("T", "Time,T\n" + lines("{s},{y}") + "\nMin,20.1\nMax,22\nAverage,21\n,630\n"),
    "total on top": ("T", "Time,T\nTotal,630.1\n" + lines("{t},{y}")),
    "event text": (
        "T",
        "Time,T\n"
        + lines("{t},{y}", range(5))
        + "2026-03-04 23:49:20,Door opened\n"
        + lines("{t},{y}", range(5, ROWS)),
    ),
    "joined files": (
        "T",
        "".join("Logger 7\nTime,T\ns,°C\n" + lines("{s},{y}", range(k, k + 15)) for k in (0, 15)),
    ),
    "overlapping exports": (
        "T",
        "Time,T\n" + lines("{t},{y}", range(20)) + lines("{t},{y}", range(12, ROWS)),
    ),
    "wincc": (
        "Room",
        '"VarName";"TimeString";"VarValue";"Validity";"Time_ms"\n'
        + lines(
            '"Room";"{t:%d.%m.%Y %H:%M:%S}";{comma};1;{serial:.6f}\n'
            '"Flow";"{t:%d.%m.%Y %H:%M:%S}";4,5;1;{serial:.6f}'
        )
        .replace(";46085.", ";46085")
        .replace(";46086.", ";46086")
        + '"$RT_OFF$";"05.03.2026 00:14:30";0;2;46086010069,4\n',
    ),
    "factorytalk": (
        "Room",
        ";Date,Time,Millitm,Tagname,Value,Status,Marker\n"
        + lines("{t:%m/%d/%Y,%H:%M:%S},711,Room,  {y}, ,\n{t:%m/%d/%Y,%H:%M:%S},711,RH,  {h}, ,"),
    ),
    "buoy": (
        "ATMP",
        "#YY  MM DD hh mm WSPD  ATMP\n#yr  mo dy hr mn m/s   degC\n"
        + lines("{t:%Y %m %d %H %M}  MM  {y}", NEWEST_FIRST),
    ),
    "historian": (
        "TI-101.PV",
        "Tag,Timestamp,Value,Quality,Units\n"
        + lines("TI-101.PV,{t},{fahrenheit},Good,DEG F\nFI-7.PV,{t},{h},Good,m3/h"),
    ),
    "long, no header": ("room", lines("{epoch},room,{y}\n{epoch},hall,{h}")),
    "long, odd names": ("b", "wann,was,wieviel\n" + lines("{t},a,{h}\n{t},b,{y}")),
    "long, numeric tags": ("7", "time,sensor_id,value\n" + lines("{t},7,{y}\n{t},8,{h}")),
    "long, small tags": ("1", "time,sensor_id,value\n" + lines("{t},1,{y}\n{t},2,{h}")),
    "long, two tags": (
        "room:temp",
        "time,host,field,value\n"
        + lines("{t},room,temp,{y}\n{t},room,rh,{h}\n{t},hall,temp,{h}\n{t},hall,rh,{h}"),
    ),
    "long and wide": ("a:T", "time,device,T,RH\n" + lines("{t},a,{y},{h}\n{t},b,{h},{y}")),
    "long with states": (
        "sensor.t",
        "entity_id,state,last_changed\n" + lines("switch.fan,on,{t}") + lines("sensor.t,{y},{t}"),
    ),
    "old grafana": (
        "T",
        "sep=;\nSeries;Time;Value\n" + lines('"RH";{t};{h}') + lines('"T";{t};{y}'),
    ),
    "influx 1": ("T", "name,time,T\n" + lines("air,{epoch}000000000,{y}")),
    "influx tables": (
        "temp",
        "\n".join(
            "#group,false,false,false,false,true\n#datatype,string,long,dateTime,double,string\n"
            "#default,_result,,,,\n,result,table,_time,_value,_field\n" + lines(row)
            for row in (",,0,{t:%FT%TZ},{h},rh", ",,1,{t:%FT%TZ},{y},temp")
        ),
    ),
    "mosquitto": ("home/t", lines("{t:%FT%T}+0100 home/t {y}\n{t:%FT%T}+0100 home/rh {h}")),
    "adafruit": ("value", "id,value,feed_id,created_at,lat\n" + lines("0F{n}X,{y},77,{t} UTC,")),
    "time for each": ("T", "Time,RH,Time,T\n" + lines("{k},{h},{s},{y}")),
    "easylog": (
        "Celsius",
        "EasyLog USB,Time,Celsius(°C),Humidity(%rh),Serial Number\n"
        + lines("{n},{t},{y},{h},0101", [0])
        + lines("{n},{t},{y},{h}", range(1, ROWS)),
    ),
    "ibutton": (
        "Value",
        "".join(f"Setting {k}:  {k}\n" for k in range(14))
        + "\nDate/Time,Unit,Value\n"
        + lines("{t:%m/%d/%y %I:%M:%S %p},F,{fahrenheit}"),
    ),
    "govee": (
        "Temperature_Fahrenheit",
        "Timestamp for sample frequency every 1 min min,Temperature_Fahrenheit\n"
        + lines("{t},{fahrenheit}"),
    ),
    "keysight": (
        "101",
        "Name,Data\nAcquisition Date,3/4/2026 11:45:00 PM\nScan,Time,101 (C),Alarm 101\n"
        + lines("{n},{t:%m/%d/%Y %H:%M:%S}:012,{y},0"),
    ),
    "settings first": (
        "T",
        "Interval,60\nHigh alarm,30.0\nLow alarm,2.0\nStart,2026-03-04 23:45:00\n\nTime,T\n"
        + lines("{t},{y}"),
    ),
    "units row": ("T", "Time\tT\n[s]\t[K]\n" + lines("{s}\t{kelvin}")),
    "unit after slash": ("T", "t / s;T / K\n" + lines("{s};{kelvin}")),
    "unit as suffix": ("temp_f", "time,temp_f\n" + lines("{t},{fahrenheit}")),
    "unit in camel case": ("tempF", "time,tempF\n" + lines("{t},{fahrenheit}")),
    "unit in cells": ("T", "time,T\n" + lines("{t},{fahrenheit:.3f}°F")),
    "unit in a column": ("T", "time,T,T unit,RH,RH unit\n" + lines("{t},{fahrenheit},°F,{h},%")),
    "unit changes": (
        "T",
        "time,T\n"
        + lines("{t},{y} °C", range(27))
        + lines("{t},{fahrenheit:.3f} °F", [27, 28, 29]),
    ),
    "heading of two lines": ("T", 'Time,"T\n(°F)"\n' + lines("{t},{fahrenheit}")),
    "plotter": ("T", lines("{t:%T}.123 -> T:{y}\tRH:{h}")),
    "monitor with boot text": (
        "T",
        "23:44:58.100 -> rst:0x1 (POWERON_RESET),boot:0x13\n23:44:58.200 -> Sensor found\n"
        + lines("{t:%T}.123 -> T = {y} *C\n{t:%T}.150 -> RH = {h} %"),
    ),
    "monitor with prose": (
        "Temperature",
        lines("{t:%T}.123 -> Humidity: {h}%  Temperature: {y}°C {fahrenheit:.2f}°F"),
    ),
    "monitor, bare values": (0, lines("{t:%T}.123 -> {y}")),
    "platformio": ("T", "--- Terminal on COM3 | 9600 8-N-1\n" + lines("{t:%T}.123 > T={y} RH={h}")),
    "tera term": ("T", "[2026-03-04 23:44:59.000] RH,T\n" + lines("[{t}.120] {h},{y}")),
    "putty": (
        "T",
        "=~=~=~= PuTTY log 2026.03.04 23:44:59 =~=~=~=\nms,T\n" + lines("{ms},{y}"),
    ),
    "labels with millis": ("T", lines("millis={ms} T={y}")),
    "python logging": ("T", lines("{t},123 INFO T={y} RH={h}")),
    "aligned, spaces in names": (
        "Room temp",
        "Time    Room temp    Rel hum\n" + lines("{s:<6}  {y:<10}   {h}"),
    ),
    "french": (
        "Température",
        "Date;Heure;Température (°C)\n" + lines("{t:%d/%m/%Y};{t:%Hh%M};{comma}"),
    ),
    "spanish": (
        "T",
        "Fecha;Hora;T\n"
        + lines("{t:%d/%m/%Y};{t:%I:%M:%S %p};{comma}")
        .replace("PM", "p. m.")
        .replace("AM", "a. m."),
    ),
    "korean": (
        "T",
        "시간,T\n"
        + lines("{t:%Y. %m. %d. %p %I:%M:%S},{y}").replace("PM", "오후").replace("AM", "오전"),
    ),
    "chinese": (
        "温度",
        "时间,温度(℃)\n"
        + lines("{t:%Y/%m/%d %p%I:%M:%S},{y}").replace("PM", "下午").replace("AM", "上午"),
    ),
    "hour and minute apart": ("T", "hour,minute,second,T\n" + lines("{t:%H,%M,%S},{y}")),
    "date, hour and minute": ("T", "Date,Hour,Minute,T\n" + lines("{t:%F,%H,%M},{y}")),
    "german fields": (
        "T",
        "Jahr;Monat;Tag;Stunde;Minute;T\n" + lines("{t:%Y;%m;%d;%H;%M};{comma}"),
    ),
    "year, day and hhmm": ("T", "ID,Year,Day,HHMM,T\n" + lines("101,{t:%Y,%j,%H%M},{y}")),
    "weather service": (
        "TT_10",
        "STATIONS_ID;MESS_DATUM;  QN;TT_10;eor\n" + lines("   44;{t:%Y%m%d%H%M};    3;  {y};eor"),
    ),
    "stream gauge": (
        "69_00010",
        "# USGS\n#\n"
        "agency_cd\tsite_no\tdatetime\ttz_cd\t69_00010\t69_00010_cd\n5s\t15s\t20d\t6s\t14n\t10s\n"
        + lines("USGS\t01646500\t{t:%F %H:%M}\tEST\t{y}\tP"),
    ),
    "graphtec": (
        "CH1",
        "Vendor,GRAPHTEC\nModel,GL240\nSampling,1min\nAMP settings\n"
        'CH,Signal name,Input,Range,Filter,Span\nCH1,"CH 1",TEMP,TC_K,Off,100,0,[degC]\nData\n'
        "Number,Date&Time,ms,CH1,CH2,Alarm1-10,AlarmOut\n"
        "NO.,Time,ms,degC,degC,A1234567890,A1234\n"
        + lines("{n},{t:%Y/%m/%d %T},0,+ {y},+ {h},LLLLLLLLLL,LLLL"),
    ),
    "yokogawa": (
        "CH001",
        '"DAQSTANDARD","R8"\n"Sampling Int.",60.0,"sec"\n,,"Ch.","CH001","CH002"\n'
        ',,"Unit","°F","%"\n"Date","Time","sec",,\n'
        + lines("{t:%Y/%m/%d,%T},0.000,{fahrenheit},{h}"),
    ),
    "tinytag": (
        "Temperature",
        "S/N,,123456\nType,,TGP-4500\nDescription,,Shed\nProperty,,Temperature\n"
        + lines("{n},{t:%d/%m/%Y %T},{y} °C"),
    ),
    "names on two lines": (
        "Temp Out",
        "\t\tTemp\tHi\tOut\nDate\tTime\tOut\tTemp\tHum\n"
        + lines("{t:%m/%d/%y}\t{t:%I:%M %p}\t{y}\t{h}\t{h}").replace("PM", "p").replace("AM", "a"),
    ),
    "ros": (
        "field.temperature",
        "%time,field.header.seq,field.header.stamp,field.temperature\n"
        + lines("{epoch}001000000,{k},{epoch}000000000,{y}"),
    ),
    "windows file time": (
        "T",
        "time,T\n"
        + "".join(f"{134171000000000000 + 600000000 * k},{ROOM[k]}\n" for k in range(30)),
    ),
    ".net ticks": (
        "T",
        "Ticks,T\n"
        + "".join(f"{639082000000000000 + 600000000 * k},{ROOM[k]}\n" for k in range(30)),
    ),
    "wonderware": (
        "TT1",
        "DateTime,TagName,Value,vValue,Quality,QualityDetail\n"
        + lines("{t}.0000000,TT1,{y},{y},0,192\n{t}.0000000,TT2,{h},{h},0,192"),
    ),
    "tags above their times": (
        "TI101",
        "TI101,,FI7,\n" + lines("{t:%d-%b-%y %T},{y},{t:%d-%b-%y %T},{h}"),
    ),
    "tags with colons": (
        "\\\\srv\\TI:101.PV",
        "Data Source,Time,Value\n" + lines("\\\\srv\\TI:101.PV,{t},{y}\n\\\\srv\\FI:7,{t},{h}"),
    ),
    "prometheus": (
        'temp{room="a"}',
        '"Time","temp{room=""a""}","temp{room=""b""}"\n' + lines("{t},{y},{h}"),
    ),
    "fhem": ("temperature", lines("{t:%F_%T} room temperature: {y}\n{t:%F_%T} room humidity: {h}")),
    "esphome": (
        "Room",
        lines(
            "[{t:%T}][D][sensor:094]: 'Room': Sending state {y:.5f} °C with 1 decimals of accuracy"
        ),
    ),
    "teleplot": ("T", lines("{t:%T}.100 -> >T:{y}\n{t:%T}.100 -> >RH:{h}")),
    "labelled clock": ("T", lines("Time: {t:%T}, T: {y} C")),
    "epoch and labels": ("T", lines("{epoch} T={y}")),
    "line protocol": ("T", lines("air,room=a T={y},RH={h} {epoch}000000000")),
    "date only where it changes": (
        "T",
        "Date,Time,T\n"
        + lines("{t:%F,%T},{y}", [0])
        + lines(",{t:%T},{y}", range(1, 15))
        + lines("{t:%F,%T},{y}", [15])
        + lines(",{t:%T},{y}", range(16, 30)),
    ),
    "midnight as 24:00": (
        "T",
        "Date,Time,T\n" + lines("{t:%F,%H:%M},{y}").replace("2026-03-05,00:00", "2026-03-04,24:00"),
    ),
    "midnight as a bare date": (
        "T",
        "Time,T\n" + lines("{t:%m/%d/%Y %T},{y}").replace(" 00:00:00", ""),
    ),
    "intervals": ("T", "Period,T\n" + lines("{t:%d.%m.%Y %H:%M} - {t:%d.%m.%Y %H:%M},{y}")),
    "unit mangled by r": ("Temp...F.", "Time,Temp...F.\n" + lines("{s},{fahrenheit}")),
    "unit after dash": ("Temp", "Time,Temp - °F\n" + lines("{s},{fahrenheit}")),
    "unit first": ("°F Probe", "Time,°F Probe\n" + lines("{s},{fahrenheit}")),
    "unit in the middle": ("AirT_degF_Avg", "Time,AirT_degF_Avg\n" + lines("{s},{fahrenheit}")),
    "unit among remarks": ("T", 'Time,"T (avg, °F)"\n' + lines("{s},{fahrenheit}")),
    "unit above": ("T", "s,°F\nTime,T\n" + lines("{s},{fahrenheit}")),
    "unit in the preamble": ("T", "# Unit: °F\nTime,T\n" + lines("{s},{fahrenheit}")),
    "two unit columns": ("T", "Time,RH,Unit,T,Unit\n" + lines("{t},{h},%,{fahrenheit},F")),
    "unit after a space": ("T", "Time T\n" + lines("{s} {fahrenheit:.3f} F")),
    "unit in the tag": (
        "room temp",
        "time,tag,value\n" + lines("{t},room temp [°F],{fahrenheit}\n{t},rh [%],{h}"),
    ),
    "subtotals": (
        "T",
        "Time,T\n"
        + lines("{t},{y}", range(15))
        + "2026-03-04 Total,315\n"
        + lines("{t},{y}", range(15, 30))
        + "2026-03-05 Total,315\nGrand Total,630\n",
    ),
    "serial dates with commas": ("T", "Datum;T\n" + lines("{serial:.8f};{y}").replace(".", ",")),
    "packed clock": ("T", "time,T\n" + lines("{t:%H%M%S},{y}")),
    "unpadded, with weekday": (
        "T",
        "time,T\n"
        + lines("{t.year}/{t.month}/{t.day} ({t:%A}) {t.hour}:{t.minute}:{t.second},{y}"),
    ),
}
EXPORTS |= {stamp: ("T", "RH;at;T\n" + lines(f"{{h}};{stamp};{{y}}")) for stamp in STAMPS}


@pytest.mark.parametrize(("name", "content"), EXPORTS.values(), ids=EXPORTS)
def test_each_export_gives_the_signal_and_its_period(tmp_path, name, content):
    path = saved(tmp_path, content)
    log = cs.read_log(path, room(), outputs=[name])
    np.testing.assert_allclose(log.y[:, 0], ROOM, atol=1e-9)
    assert not any("No time column" in note for note in log.notes)
    alone = cs.read_log(path, outputs=[name])
    assert (alone.dt, len(alone.y)) == (60, ROWS)
