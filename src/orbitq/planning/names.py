"""What logs and forecasts call their columns.

Names are as `key` spells them, the likeliest first. A header may add a few of the words that say nothing
in a column of its kind, so that "talk" also stands for "Total Agent Talk Duration".
"""

import re
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import Literal

from orbitq.sheets.sheet import key, stem

Kind = Literal["instant", "date", "duration", "count", "words"]

AVERAGE = "average avg mean aht att 平均 среднее средняя средн durchschnittliche mittlere moyenne moyen medio"
SUMMED = "total sum tot summe 合計 総 общее общая суммарное"
_FILLERS = {
    "instant": (
        "call contact interaction request date time stamp timestamp at on of utc local epoch unix ts dt"
    ),
    "date": "call contact of the",
    "duration": (
        f"{AVERAGE} {SUMMED} call contact agent customer forecast forecasted fcst expected planned time "
        "duration length dur in on of per spent secs sec 時間 время длительность zeit dauer tiempo tempo "
        "temps de"
    ),
    "count": (
        "calls call contacts contact interactions total sum number of no num n count forecast forecasted "
        "fcst expected predicted projected actual inbound incoming volume anzahl anrufe количество число 数 "
        "予測"
    ),
    "words": "call contact id name number no code final http is was flag",
}


@lru_cache(4096)
def _spellings(header: str) -> tuple[str, ...]:
    """A header's key, its key without a unit, and that of the innermost field if it is one of JSON."""
    return tuple(dict.fromkeys((key(header), stem(header), stem(header.rpartition(".")[2]))))


@dataclass(frozen=True, eq=False)
class Role:
    """What a column may stand for: the kind of its cells, and its usual names."""

    kind: Kind
    usual: str

    @cached_property
    def names(self) -> list[str]:
        return self.usual.split()

    @cached_property
    def _pattern(self) -> re.Pattern[str]:
        filler = f"(?:{'|'.join(_FILLERS[self.kind].split())}){{0,3}}?"
        return re.compile(f"{filler}(?:{'|'.join(f'({name})' for name in self.names)}){filler}")

    def rank(self, header: str) -> tuple[bool, int] | None:
        """Whether the header has further words, and the place of its name. Less is likelier."""
        spellings = _spellings(header[:200])
        if exact := [self.names.index(each) for each in spellings if each in self.names]:
            return False, exact[0]
        match = next(filter(None, (self._pattern.fullmatch(each[:60]) for each in spellings)), None)
        return None if match is None else (True, (match.lastindex or 1) - 1)


Roles = Mapping[str, Role]


def says(header: str, words: str) -> bool:
    """Whether one of `words` occurs in a header."""
    return any(word in key(header) for word in words.split())


_TALK = Role(
    "duration",
    "talktimelessholdandpark talktime talkduration talk talking agentinteractionduration agentinteraction "
    "billsec acdtime conversationtime conversationduration connectedtime connectedduration connectduration "
    "att durationincall incall agenttime 通話時間 разговора разговор gesprächszeit gesprächsdauer "
    "conversation conversación oncall onphone",
)
_HOLD = Role("duration", "holdtime hold holding held ansholdtime 保留 удержания удержание haltezeit")
_WRAP_UP = Role(
    "duration",
    "acw wrapup wrap aftercallwork aftercontactwork aftercall postcallwork postcall postprocessing worktime "
    "followup 後処理 постобработки постобработка nachbearbeitung nachbearbeitungszeit",
)
_HANDLE = (
    "handletime handlingtime aht handle handling 処理時間 обработки обслуживания bearbeitungszeit traitement"
)
_QUEUE = Role(
    "words",
    "queue queuename skill splitskill split csq skillgroup ringgroup ringgroups huntgroup workgroup campaign "
    "キュー スキル очередь warteschlange cola",
)
_DIRECTION = Role("words", "direction initiationmethod calltype type inout 方向 направление richtung")
_DATE = "datum fecha data jour 日付 年月日 дата"


def says_handle_time(header: str) -> bool:
    """Whether a header names the handle time, which by custom includes the wrap-up."""
    return says(header, _HANDLE) or stem(header) in ("dmt", "tmo", "tma")


LOG: Roles = {
    "arrival": Role(
        "instant",
        "arrival arrivaltime arrivaltimestamp arrivaldatetime arrived arrivedat arrivaldate timestamp "
        "vruentry initiationtimestamp callstart callstarttime calltime callarrivaltime offeredat offeredtime "
        "receivedat received requesttime createdat created enqueuedat enqueuetime enqueuetimestamp queuedat "
        "queueentry enterqueue entrytime datetime datetimeorigination startdatetime starttime start "
        "startedat started time timeofday calldate submittime eventtime epoch unixtime ts t date offered "
        "initiated begin origination entered entry queued 着信日時 着信時刻 開始日時 開始時刻 日時 時刻 "
        "времязвонка времяначала начало датаивремя время startzeit beginn uhrzeit zeit début heure inicio "
        "hora",
    ),
    "date": Role("date", f"date calldate arrivaldate startdate day {_DATE}"),
    "queued": Role(
        "instant",
        "enqueue enqueued queued queueentry queueenter enterqueue enteredqueue queuestart queuejoined "
        "queuetime",
    ),
    "answered": Role(
        "instant",
        "answeredat answertime answertimestamp answer servicestart serstart connectedat connecttime "
        "connectedtoagent datetimeconnect answered connected connect agentanswer agentanswered agentconnect "
        "pickup pickedup accepted talkstart startedat starttime start 応答日時 応答時刻 времяответа",
    ),
    "end": Role(
        "instant",
        "end endtime endedat ended callend callendtime departure departuretime serviceend serexit hanguptime "
        "disconnecttime disconnecttimestamp datetimedisconnect finishedat finishtime finish completedat "
        "hangup hungup disconnect disconnected finished completed completion stop released terminated "
        "talkend 終了日時 終了時刻 времяокончания окончание конец endzeit ende fin",
    ),
    "wrap_up_end": Role(
        "instant", "acwend wrapupend wrapend wrapupended aftercallworkend aftercontactworkend"
    ),
    "menu": Role("duration", "ivr menu vru prequeue inflow flowtime"),
    "wait": Role(
        "duration",
        "wait waittime waitingtime waiting waited waitduration qtime queuetime queueduration queuewait "
        "queuewaittime queuedtime timeinqueue timetoanswer speedofanswer answerspeed queuedelay delay queue "
        "queued queueing queuing answertime answerdelay asa tta 待ち 待機 ожидания ожидание wartezeit "
        "attente espera",
    ),
    "ring": Role("duration", "ringtime ringduration ring ringing alert alerting 呼出"),
    "abandon_wait": Role("duration", "timetoabandon abandontime abandonduration abandonedafter abandonwait"),
    "service": Role(
        "duration",
        f"service servicetime serviceduration sertime {_HANDLE} processingtime executiontime runtime "
        "processing",
    ),
    "talk": _TALK,
    "hold": _HOLD,
    "wrap_up": _WRAP_UP,
    "duration": Role(
        "duration",
        "callduration calllength duration latency responsetime requesttime elapsed timetaken took totaltime "
        "calltime length resptime roundtrip rt dauer durée duración длительность продолжительность",
    ),
    "outcome": Role(
        "words",
        "outcome calloutcome disposition calldisposition result callresult status callstatus abandoned "
        "isabandoned abandon abandonflag answered isanswered served handled statuscode missed responsecode "
        "responsestatus pickedup 結果 状態 статус результат ergebnis",
    ),
    "caller": Role(
        "words",
        "caller callerid callernumber customerid customer ani cli clid callingnumber callingparty "
        "callingpartynumber customerphonenumber customernumber phonenumber phone fromnumber from src "
        "clientid client userid user accountid clientip 発信者番号 電話番号 номер телефон anrufer "
        "rufnummer telefon teléfono telefono téléphone",
    ),
    "call": Role(
        "words",
        "linkedid callid uniqueid conversationid interactionid contactid sessionid ucid calluuid callsid "
        "callref callreference uuid id",
    ),
    "agent": Role(
        "words",
        "agent agentname agentid agentlogin agentusername agentemail answeredby handledby servedby "
        "answeringagent handlingagent server operator representative rep csr advisor adviser employee "
        "担当者 オペレーター оператор агент сотрудник mitarbeiter agente conseiller operador "
        "user username userid",
    ),
    "type": Role(
        "words",
        "calltype type callclass class category servicetype customertype segment 種別 тип anruftyp typ tipo",
    ),
    "priority": Role(
        "words", "priority prio prioritylevel tier 優先度 приоритет priorität priorité prioridad"
    ),
    "event": Role("words", "event eventtype eventname verb action state"),
    "direction": _DIRECTION,
    "queue": _QUEUE,
}

FORECAST: Roles = {
    "start": Role(
        "instant",
        "start starttime intervalstart intervalstarttime periodstart time timeofday datetime timestamp "
        "from interval timeinterval period slot timeslot halfhour hour date startinterval hourofday hr begin "
        "時刻 時間帯 開始時刻 開始 日時 時間 время интервал начало час uhrzeit zeit intervall stunde heure "
        "hora day",
    ),
    "minute": Role("count", "minute min"),
    "end": Role("instant", "end intervalend endinterval periodend to until stop 終了時刻 конец bis ende fin"),
    "length": Role("duration", "intervalduration intervallength periodlength slotlength intervalminutes"),
    "date": Role("date", f"date day weekday dayofweek dow {_DATE} 曜日 день tag wochentag"),
    "calls": Role(
        "count",
        "callsoffered offeredcalls offered offer presented calls forecastcalls callsforecast volume "
        "callvolume forecastvolume contacts contactsoffered numberofcalls incomingcalls arrivals requests "
        "transactions nco forecast demand count received queued entered interactions chats tickets inbound "
        "incoming 呼数 入電数 着信数 件数 コール数 呼量 звонки звонков вызовы вызовов обращения anrufe "
        "appels llamadas chamadas chiamate callsperhour callshour callshr",
    ),
    "handled": Role("count", "handled answered answer acd nch 応答数 принято отвечено angenommen"),
    "abandoned": Role(
        "count", "abandoned abandon abandons aban abn abd missed lost 放棄呼数 放棄数 потеряно"
    ),
    "held": Role("count", "held heldcalls callsheld"),
    "handle_time": Role(
        "duration",
        f"{_HANDLE} servicetime meanservice service dmt tmo tma duration callduration calllength percall",
    ),
    "talk": _TALK,
    "hold": _HOLD,
    "wrap_up": _WRAP_UP,
    "agents": Role(
        "count",
        "agents agentsonduty agentsavailable availableagents numberofagents staff staffed staffing "
        "headcount servers operators",
    ),
    "direction": _DIRECTION,
    "queue": _QUEUE,
    "channel": Role("words", "mediatype channeltype channel media"),
}
