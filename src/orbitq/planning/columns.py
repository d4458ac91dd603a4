"""What logs and forecasts call their columns. Names are as `key` spells them, the likeliest first."""

from collections.abc import Mapping

from orbitq.errors import InputError, did_you_mean
from orbitq.sheets.sheet import Sheet, key

Names = dict[str, list[str]]


def _names(**roles: str) -> Names:
    return {role: names.split() for role, names in roles.items()}


LOG = _names(
    arrival="arrival arrivaltime arrivaltimestamp arrivaldatetime arrived arrivedat arrivaldate timestamp "
    "vruentry initiationtimestamp callstart callstarttime calltime callarrivaltime offeredat offeredtime "
    "receivedat received requesttime createdat created enqueuedat enqueuetime enqueuetimestamp queuedat "
    "queueentry enterqueue entrytime datetime datetimeorigination startdatetime starttime start startedat "
    "started time timeofday calldate submittime eventtime epoch unixtime ts t date",
    date="date calldate arrivaldate startdate day datum",
    wait="wait waittime waitingtime waiting waited waitduration qtime queuetime queueduration queuewait "
    "queuewaittime queuedtime timeinqueue timetoanswer speedofanswer answerspeed queuedelay delay ringtime "
    "ringduration holdtime",
    service="service servicetime serviceduration sertime handletime handlingtime handleduration handle aht "
    "talktime talkduration talk agentinteractionduration billsec processingtime executiontime runtime "
    "callduration calllength duration",
    outcome="outcome calloutcome disposition calldisposition result callresult status callstatus abandoned "
    "isabandoned abandon abandonflag answered isanswered served handled statuscode",
    caller="caller callerid callernumber customerid customer ani cli clid callingnumber callingparty "
    "callingpartynumber customerphonenumber customernumber phonenumber phone fromnumber from src clientid "
    "client userid user accountid clientip",
    answered="answeredat answertime answertimestamp answer servicestart serstart connectedat connecttime "
    "connectedtoagenttimestamp datetimeconnect answered startedat starttime start",
    end="end endtime endedat ended callend callendtime departure departuretime serviceend serexit hanguptime "
    "disconnecttime disconnecttimestamp datetimedisconnect finishedat finishtime finish completedat",
)

FORECAST = _names(
    start="start starttime intervalstart intervalstarttime periodstart time timeofday datetime timestamp "
    "from interval timeinterval period slot timeslot halfhour hour date",
    date="date day datum",
    calls="calls callsoffered offeredcalls offered forecastcalls callsforecast volume callvolume "
    "forecastvolume contacts contactsoffered numberofcalls incomingcalls arrivals requests transactions nco "
    "forecast demand count",
    handle_time="handletime aht averagehandletime avghandletime meanhandletime forecastaht handlingtime "
    "averagehandlingtime avghandlingtime handle servicetime meanservice service talktime avgtalktime "
    "duration",
    agents="agents agentsonduty agentsavailable availableagents numberofagents staff staffed staffing "
    "headcount servers operators",
)


def expected(names: Names, given: Mapping[str, str] | None) -> set[str]:
    """The keys that mark a header. Checks the roles that the user names."""
    if not isinstance(given or {}, Mapping):
        raise InputError("columns: must map roles to the names of columns, as in {'date': 'Day'}.")
    for role in given or {}:
        if role not in names:
            raise InputError(f"columns: there is no role '{role}'. {did_you_mean(str(role), names)}")
    usual = {name for each in names.values() for name in each}
    return usual | {key(str(name)) for name in (given or {}).values()}


def flag(role: str) -> str:
    return f"--{role.replace('_', '-')}-column"


def assign(sheet: Sheet, names: Names, given: Mapping[str, str] | None) -> dict[str, str]:
    """The column for each role that has one. A role that is given as "none" gets none."""
    given = given or {}
    columns = {role: sheet.named(name, flag(role)) for role, name in given.items() if name != "none"}
    for role, usual in names.items():
        if role not in given and (found := sheet.find(usual, columns.values())) is not None:
            columns[role] = found
    return {role: columns[role] for role in names if role in columns}


def require(sheet: Sheet, columns: Mapping[str, str], role: str, meaning: str) -> str:
    if role not in columns:
        raise InputError(
            f"no column holds {meaning}. Name it with {flag(role)}; there are {sheet.listing()}."
        )
    return columns[role]
